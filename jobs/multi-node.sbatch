#!/bin/bash
# One run on 256 ranks: sbatch jobs/multi-node.sbatch
# If the time runs out, the work is saved and the job exits with 75. Submit it again to continue.
# If a node fails, SLURM requeues the job unless your site forbids it, and the run continues from its last save.

#SBATCH --job-name=omc-mpi
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=32
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --open-mode=append

# Load your site's MPI module and activate the environment that has omc-mpi, unless sbatch is called with both.
# For Open MPI use --mpi=pmix. Without --wait, srun leaves the other ranks waiting for ever when one dies.
LAUNCH=(srun --mpi=pmi2 --wait=30) # Or: (mpirun -n "$SLURM_NTASKS")
OPTIONS=(--model lotka-volterra --particles 100000 --output posterior.nc)

# Nothing below needs editing.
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
