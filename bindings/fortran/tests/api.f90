! Every call of the module. It saves if the job is new, and otherwise checks what it restores.
program api
  use, intrinsic :: iso_fortran_env
  use checkpointd
  implicit none

  type particle
    real(real64) :: x, v
  end type

  type(checkpointd_worker) :: w
  type(particle), target :: particles(3) = particle(0, 0)
  integer(int8), target :: i8(2) = 0
  integer(int16), target :: i16 = 0
  integer(int32), target :: matrix(0:1, -1:1) = 0
  integer(int64), target :: deep(2, 1, 1, 1, 1, 1, 1, 1, 3) = 0
  real(real32), target :: cube(2, 3, 2) = 0
  real(real64), target :: clock = 0
  real(real64), allocatable, target :: grown(:, :), empty(:), never(:)
  complex(real32), target :: c32 = 0
  complex(real64), target :: c64(2) = 0
  logical, target :: flags(2) = .false.
  character(5), target :: words(2) = ""
  integer(int64), allocatable :: saved(:)
  integer(int64), parameter :: late = 3000000000_int64
  integer(int64) :: step = -7
  integer :: status, short_step = -7, i

  call checkpointd_attach(w, status)
  call expect(status == CHECKPOINTD_ERROR_NOT_IN_JOB, "a bare attach fails outside a job")
  call checkpointd_attach_dir("checkpoints   ", w)
  call expect(checkpointd_rank(w) == 0 .and. checkpointd_workers(w) == 1, "it is alone")
  if (command_argument_count() > 0) call checkpointd_save(w, -1)

  allocate (empty(0))
  call checkpointd_protect(w, "i8", i8)
  call checkpointd_protect(w, "i16", i16)
  call checkpointd_protect(w, "matrix  ", matrix)
  call checkpointd_protect(w, "deep", deep)
  call checkpointd_protect(w, "cube", cube, global_shape=shape(cube, int64), offset=[0, 0, 0])
  call checkpointd_protect(w, "clock", clock, replicated=.true.)
  call checkpointd_protect(w, "empty", empty)
  call checkpointd_protect(w, "c32", c32)
  call checkpointd_protect(w, "c64", c64)
  call checkpointd_protect(w, "flags", flags)
  call checkpointd_protect(w, "words", words)
  call checkpointd_protect_path(w, "file", "restart.dat")
  call refuse_what_has_no_one_address()

  call checkpointd_saved_shape(w, "grown", saved, status)
  if (status == CHECKPOINTD_ABSENT) then
    call first_start()
  else
    call second_start()
  end if
  call checkpointd_detach(w)
  call checkpointd_detach(w)

contains

  subroutine expect(holds, what)
    logical, intent(in) :: holds
    character(*), intent(in) :: what
    if (holds) return
    write (error_unit, *) "expected that ", what, "; last error: ", checkpointd_last_error()
    error stop 2
  end subroutine

  subroutine expect_error(error, words)
    integer, intent(in) :: error
    character(*), intent(in) :: words
    call expect(status == error .and. index(checkpointd_last_error(), words) > 0, words)
  end subroutine

  subroutine refuse_what_has_no_one_address()
    call checkpointd_protect(w, "row", matrix(0, :), status)
    call expect_error(CHECKPOINTD_ERROR_INVALID, '"row": the array is not contiguous')
    call checkpointd_protect(w, "reversed", i8(2:1:-1), status)
    call expect_error(CHECKPOINTD_ERROR_INVALID, '"reversed": the array is not contiguous')
    call checkpointd_protect(w, "x", particles%x, status)
    call expect_error(CHECKPOINTD_ERROR_INVALID, '"x": the array is not contiguous')
    call checkpointd_protect(w, "re", c64%re, status)
    call expect_error(CHECKPOINTD_ERROR_INVALID, '"re": the array is not contiguous')
    call checkpointd_protect(w, "never", never, status)
    call expect_error(CHECKPOINTD_ERROR_INVALID, "not allocated")
    call checkpointd_protect(w, "piece", matrix, status, global_shape=[2, 3], offset=[0])
    call expect_error(CHECKPOINTD_ERROR_INVALID, "for each dimension")
  end subroutine

  subroutine first_start()
    call expect(.not. allocated(saved), "no shape was saved")
    call checkpointd_restore(w, short_step, status)
    call expect(status == CHECKPOINTD_ABSENT .and. short_step == -7, "the step stays")
    i8 = [-1_int8, 2_int8]
    i16 = 300_int16
    matrix(0, :) = [11, 12, 13]
    matrix(1, :) = [21, 22, 23]
    deep(2, 1, 1, 1, 1, 1, 1, 1, 3) = late
    cube = reshape([(real(i), i=1, 12)], shape(cube))
    clock = 0.5
    c32 = (1, 2)
    c64 = [(3, 4), (5, 6)]
    flags = [.false., .true.]
    words = ["one  ", "three"]
    allocate (grown(4, 7), source=1.5_real64)
    call checkpointd_protect(w, "grown", grown)
    call checkpointd_protect(w, "dropped", i16)
    call checkpointd_save(w, 1)
    call checkpointd_checkpoint(w, label="one")
    call checkpointd_unprotect(w, "dropped")
    call checkpointd_save(w, late)
    call checkpointd_checkpoint(w)
  end subroutine

  subroutine second_start()
    call expect(all(saved == [4, 7]), "the shape is Fortran's")
    allocate (grown(7, 4))
    call checkpointd_protect(w, "grown", grown)
    call checkpointd_restore(w, step, status)
    call expect_error(CHECKPOINTD_ERROR_TYPE, '"grown"')
    deallocate (grown)
    allocate (grown(saved(1), saved(2)))
    call checkpointd_protect(w, "grown", grown)
    call checkpointd_restore(w, short_step, status)
    call expect_error(CHECKPOINTD_ERROR_TYPE, "int64")
    call expect(i16 == 0 .and. step == -7 .and. short_step == -7, "an error changes nothing")

    call checkpointd_restore(w, step)
    call expect(step == late .and. all(i8 == [-1, 2]) .and. i16 == 300, "integers are back")
    call expect(all(matrix(1, :) == [21, 22, 23]) .and. sum(deep) == late, "arrays are back")
    call expect(cube(1, 2, 2) == 9 .and. clock == 0.5 .and. all(grown == 1.5), "reals are back")
    call expect(c32 == (1, 2) .and. c64(2) == (5, 6), "complex numbers are back")
    call expect(flags(2) .and. .not. flags(1) .and. words(2) == "three", "the rest is back")
    call checkpointd_saved_shape(w, "dropped", saved)
    call expect(.not. allocated(saved), "what was unprotected is gone")
    print "(a)", "restored"
  end subroutine

end program
