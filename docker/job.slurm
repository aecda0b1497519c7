#!/usr/bin/env bash
#SBATCH --ntasks=32
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Usage: sbatch docker/job.slurm PROBLEM --tolerance T --output DIR
# The run stops itself half an hour before the wall time, and the job queues again to resume.
set -uo pipefail
answer=$(mpiexec -n "$SLURM_NTASKS" scripts/mlsc run "$@" --max-seconds 12600)
status=$?
echo "$answer"
if [ $status -eq 3 ] && [[ $answer =~ "time limit"|interrupted ]]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
