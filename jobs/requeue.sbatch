#!/bin/bash
# A run that outlasts the wall-time limit: sbatch jobs/requeue.sbatch
# On SLURM's warning it saves and goes back in the queue, until it is done. It stops after a failure or scancel.

#SBATCH --job-name=omc-mpi
#SBATCH --ntasks=64
#SBATCH --mem-per-cpu=1G
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's MPI module and activate the environment that has omc-mpi, unless sbatch is called with both.
# For Open MPI use --mpi=pmix. Without --wait, srun leaves the other ranks waiting for ever when one dies.
LAUNCH=(srun --mpi=pmi2 --wait=30) # Or: (mpirun -n "$SLURM_NTASKS")
OPTIONS=(--model lotka-volterra --particles 1000000 --output posterior.nc)
MOST_RESTARTS=50

# Nothing below needs editing.
if [[ " ${OPTIONS[*]} " == *" --overwrite "* ]]; then
    echo "Remove --overwrite: every restart would discard the work before it." >&2
    exit 2
fi
# Some versions of srun, from 22.05 on, do not inherit --cpus-per-task.
[[ -n $SLURM_CPUS_PER_TASK ]] && export SRUN_CPUS_PER_TASK=${SRUN_CPUS_PER_TASK:-$SLURM_CPUS_PER_TASK}
"${LAUNCH[@]}" omc-mpi run "${OPTIONS[@]}" &
launcher=$!

# SLURM warns this shell alone, and the launcher tells the ranks. Intel's mpirun is a shell script, which would die
# of the signal, so that goes to the program that it runs.
pass_on() {
    local pid=$launcher child
    while [[ $(readlink "/proc/$pid/exe") == *sh ]] && child=$(pgrep --newest --parent "$pid"); do pid=$child; done
    kill -USR1 "$pid"
}
trap pass_on USR1
# A signal ends `wait` early, so wait again.
while kill -0 $launcher 2>/dev/null; do wait $launcher; done
wait $launcher
status=$?

# The ranks also save and exit with 75 when the job is cancelled, and scontrol would bring that job back.
if ((status == 75)) && [[ $(squeue --noheader --jobs "$SLURM_JOB_ID" --format %T) == *RUNNING* ]]; then
    if ((${SLURM_RESTART_COUNT:-0} < MOST_RESTARTS)); then
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Not requeued after $MOST_RESTARTS restarts. Submit the job again to continue." >&2
    fi
fi
exit $status
