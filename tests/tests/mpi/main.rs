//! The MPI examples under real launchers. `.ci/mpi` builds them, and starts Slurm.

mod bare;
mod fortran;
mod slurm;
mod solver;
mod supervised;
