! Heat spreads along a rod from one end, which is warmed in pulses.
!
!     mpirun -n 4 ./rod [STEPS]
!
! Each rank saves its stretch of the rod at every step. After a failure the same command goes on.
program rod
  use, intrinsic :: iso_fortran_env, only: int64, output_unit, real64
  use checkpointd
  use mpi_f08
  implicit none

  integer, parameter :: length = 2000
  ! u(0) and u(n + 1) are copies of the neighbours' cells. What is protected must be a target.
  real(real64), allocatable, target :: u(:)
  type(checkpointd_worker) :: w
  integer :: rank, ranks, left, right, first, n, step, steps
  integer(int64) :: checksum
  character(20) :: argument

  call MPI_Init()
  call MPI_Comm_rank(MPI_COMM_WORLD, rank)
  call MPI_Comm_size(MPI_COMM_WORLD, ranks)
  steps = 1000000
  call get_command_argument(1, argument)
  if (argument /= "") read (argument, *) steps
  left = merge(rank - 1, MPI_PROC_NULL, rank > 0)
  right = merge(rank + 1, MPI_PROC_NULL, rank < ranks - 1)
  first = length * rank / ranks
  n = length * (rank + 1) / ranks - first
  allocate (u(0:n + 1), source=20.0_real64)

  step = 0
  call checkpointd_attach_rank("checkpoints", rank, ranks, w)
  call checkpointd_protect(w, "rod", u(1:n), global_shape=[length], offset=[first])
  call checkpointd_restore(w, step)
  if (rank == 0) print "(a, i0)", "starting from step ", step
  flush (output_unit)

  do while (step < steps)
    if (rank == 0) u(0) = 20 + mod(step, 100)
    call MPI_Sendrecv(u(n), 1, MPI_REAL8, right, 0, u(0), 1, MPI_REAL8, left, 0, &
                      MPI_COMM_WORLD, MPI_STATUS_IGNORE)
    call MPI_Sendrecv(u(1), 1, MPI_REAL8, left, 0, u(n + 1), 1, MPI_REAL8, right, 0, &
                      MPI_COMM_WORLD, MPI_STATUS_IGNORE)
    u(1:n) = u(1:n) + 0.25_real64 * (u(0:n - 1) - 2 * u(1:n) + u(2:n + 1))
    step = step + 1
    call checkpointd_save(w, step)
  end do

  checksum = iparity(transfer(u(1:n), [0_int64]))
  call MPI_Allreduce(MPI_IN_PLACE, checksum, 1, MPI_INTEGER8, MPI_BXOR, MPI_COMM_WORLD)
  if (rank == 0) print "(a, z16.16, a, i0)", "checksum ", checksum, " at step ", step
  call checkpointd_detach(w)
  call MPI_Finalize()
end program
