#!/bin/bash
# sbatch docker/slurm.sh case.toml, with this project's .venv/bin on the PATH.
#SBATCH --job-name=nls-fem
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --mem=0
#SBATCH --time=01:00:00
# Two minutes before the limit, SIGTERM goes to this script (B:), which by then is mpiexec. That passes
# it on to the ranks, which save a checkpoint. Submit again to go on.
#SBATCH --signal=B:TERM@120

export OMP_NUM_THREADS=1
exec mpiexec -n "$SLURM_NTASKS" nls-fem reconstruct "$1" --resume
