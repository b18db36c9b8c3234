#!/bin/bash
# One run for each seed, or for each file of observed statistics: sbatch jobs/array.sbatch
# Submit it again to continue the runs that ran out of time (exit code 75). Finished ones end at once.

#SBATCH --job-name=omc-mpi
#SBATCH --array=0-9
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

# Load your site's MPI module and activate the environment that has omc-mpi, unless sbatch is called with both.
# For Open MPI use --mpi=pmix. Without --wait, srun leaves the other ranks waiting for ever when one dies.
LAUNCH=(srun --mpi=pmi2 --wait=30) # Or: (mpirun -n "$SLURM_NTASKS")
OPTIONS=(--model lotka-volterra --particles 10000)
OBSERVATIONS=() # Such as (data/*.csv): task i takes file i, from 0. With none, task i takes seed i.
RESULTS=results

# Nothing below needs editing.
task=$SLURM_ARRAY_TASK_ID
if ((${#OBSERVATIONS[@]} == 0)); then
    OPTIONS+=(--seed "$task" --output "$RESULTS/seed-$task.nc")
elif ((task < ${#OBSERVATIONS[@]})); then
    name=$(basename "${OBSERVATIONS[task]}")
    OPTIONS+=(--observed "${OBSERVATIONS[task]}" --output "$RESULTS/$task-${name%.*}.nc")
else
    echo "There is no observation $task. Use --array=0-$((${#OBSERVATIONS[@]} - 1))." >&2
    exit 2
fi
mkdir -p "$RESULTS"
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
