!> checkpointd for Fortran 2018: protect variables, restore them, and save them at each step.
!>
!> Each subroutine takes an optional `status`, which is negative for an error. Without it, an error
!> prints its message and stops the program. Trailing blanks of names and paths are ignored.
module checkpointd
  use, intrinsic :: iso_c_binding
  use, intrinsic :: iso_fortran_env, only: error_unit, int8, int16, int32, int64, real32, real64
  implicit none
  private

  public :: checkpointd_attach, checkpointd_attach_dir, checkpointd_attach_rank, checkpointd_detach
  public :: checkpointd_rank, checkpointd_workers, checkpointd_last_error
  public :: checkpointd_protect, checkpointd_protect_path, checkpointd_unprotect
  public :: checkpointd_saved_shape, checkpointd_restore, checkpointd_save, checkpointd_checkpoint

  ! These have the values of checkpointd.h.
  integer, parameter, public :: CHECKPOINTD_OK = 0
  integer, parameter, public :: CHECKPOINTD_ABSENT = 1
  integer, parameter, public :: CHECKPOINTD_ERROR_NOT_IN_JOB = -1
  integer, parameter, public :: CHECKPOINTD_ERROR_NOT_FOUND = -2
  integer, parameter, public :: CHECKPOINTD_ERROR_NO_DAEMON = -3
  integer, parameter, public :: CHECKPOINTD_ERROR_NOT_OWNER = -4
  integer, parameter, public :: CHECKPOINTD_ERROR_FULL = -5
  integer, parameter, public :: CHECKPOINTD_ERROR_NO_SEAT = -6
  integer, parameter, public :: CHECKPOINTD_ERROR_TYPE = -7
  integer, parameter, public :: CHECKPOINTD_ERROR_INVALID = -8
  integer, parameter, public :: CHECKPOINTD_ERROR_DAMAGED = -9
  integer, parameter, public :: CHECKPOINTD_ERROR_FORMAT = -10
  integer, parameter, public :: CHECKPOINTD_ERROR_IO = -11
  integer, parameter, public :: CHECKPOINTD_ERROR_INTERNAL = -12
  integer(c_int), parameter :: CHECKPOINTD_COLUMN_MAJOR = 1

  !> One rank of a job.
  type, public :: checkpointd_worker
    private
    type(c_ptr) :: handle = c_null_ptr
  end type

  type, bind(C) :: checkpointd_info
    integer(c_int) :: value_type
    integer(c_size_t) :: size
    character(kind=c_char) :: dtype(32)
    integer(c_size_t) :: dimensions
    integer(c_int64_t) :: shape(64)
  end type

  !> call checkpointd_protect(w, name, data [, status, global_shape, offset, replicated])
  !>
  !> Makes a scalar, or a contiguous array of any rank, a part of what is restored and saved. `data`
  !> needs the TARGET or the POINTER attribute. Call it again once `data` has moved.
  !>
  !> With `global_shape` and `offset`, which counts from 0, `data` is this rank's piece of one array.
  !> With `replicated=.true.`, every rank has the same value. Both survive a resize.
  interface checkpointd_protect
    module procedure protect_int8, protect_int16, protect_int32, protect_int64
    module procedure protect_real32, protect_real64, protect_complex32, protect_complex64
    module procedure protect_logical, protect_character
  end interface

  !> call checkpointd_restore(w, step [, status])
  !>
  !> Fills all that is protected, and sets `step`. At the first start nothing changes, and `status`
  !> is CHECKPOINTD_ABSENT.
  interface checkpointd_restore
    module procedure restore_int32, restore_int64
  end interface

  !> call checkpointd_save(w, step [, status])
  !>
  !> Commits all that is protected, under a step that is larger than the last.
  interface checkpointd_save
    module procedure save_int32, save_int64
  end interface

  include "checkpointd_c.inc"

  character(:), allocatable :: last_error

contains

  !> Becomes the worker that `checkpointd run` started this process as.
  subroutine checkpointd_attach(w, status)
    type(checkpointd_worker), intent(inout) :: w
    integer, intent(out), optional :: status
    call conclude(c_attach(w%handle), status)
  end subroutine

  !> Attaches to the job in a directory, as the rank that the launcher says.
  subroutine checkpointd_attach_dir(directory, w, status)
    character(*), intent(in) :: directory
    type(checkpointd_worker), intent(inout) :: w
    integer, intent(out), optional :: status
    call conclude(c_attach_dir(c_string(directory), w%handle), status)
  end subroutine

  !> Attaches to the job in a directory, as `rank` of `workers`.
  subroutine checkpointd_attach_rank(directory, rank, workers, w, status)
    character(*), intent(in) :: directory
    integer, intent(in) :: rank, workers
    type(checkpointd_worker), intent(inout) :: w
    integer, intent(out), optional :: status
    integer(c_int) :: outcome
    outcome = c_attach_rank(c_string(directory), int(rank, c_size_t), int(workers, c_size_t), &
                            w%handle)
    call conclude(outcome, status)
  end subroutine

  !> Gives up the rank.
  subroutine checkpointd_detach(w)
    type(checkpointd_worker), intent(inout) :: w
    call c_detach(w%handle)
    w%handle = c_null_ptr
  end subroutine

  !> This worker's number, from 0.
  integer function checkpointd_rank(w)
    type(checkpointd_worker), intent(in) :: w
    checkpointd_rank = int(c_rank(w%handle))
  end function

  !> How many workers the job has.
  integer function checkpointd_workers(w)
    type(checkpointd_worker), intent(in) :: w
    checkpointd_workers = int(c_workers(w%handle))
  end function

  !> The message of the last error, or "".
  function checkpointd_last_error() result(message)
    character(:), allocatable :: message
    message = ""
    if (allocated(last_error)) message = last_error
  end function

  !> Makes a file or a folder a part of what is restored and saved.
  subroutine checkpointd_protect_path(w, name, path, status)
    type(checkpointd_worker), intent(in) :: w
    character(*), intent(in) :: name, path
    integer, intent(out), optional :: status
    call conclude(c_protect_path(w%handle, c_string(name), c_string(path)), status)
  end subroutine

  !> Forgets what is protected under a name. The next save drops its value.
  subroutine checkpointd_unprotect(w, name, status)
    type(checkpointd_worker), intent(in) :: w
    character(*), intent(in) :: name
    integer, intent(out), optional :: status
    call conclude(c_unprotect(w%handle, c_string(name)), status)
  end subroutine

  !> The shape that was saved under a name; for a piece, that of the whole array. If nothing was
  !> saved, `saved` is not allocated.
  subroutine checkpointd_saved_shape(w, name, saved, status)
    type(checkpointd_worker), intent(in) :: w
    character(*), intent(in) :: name
    integer(int64), allocatable, intent(out) :: saved(:)
    integer, intent(out), optional :: status
    type(checkpointd_info) :: info
    integer(c_int) :: outcome
    outcome = c_describe_saved(w%handle, c_string(name), info)
    if (outcome == CHECKPOINTD_OK) saved = info%shape(:info%dimensions)
    call conclude(outcome, status)
  end subroutine

  !> Returns once the last step is on disk. A checkpoint with a label is never pruned.
  subroutine checkpointd_checkpoint(w, status, label)
    type(checkpointd_worker), intent(in) :: w
    integer, intent(out), optional :: status
    character(*), intent(in), optional :: label
    if (present(label)) then
      call conclude(c_checkpoint_with_label(w%handle, c_string(label), c_null_ptr), status)
    else
      call conclude(c_checkpoint(w%handle, c_null_ptr), status)
    end if
  end subroutine

  subroutine restore_int64(w, step, status)
    type(checkpointd_worker), intent(in) :: w
    integer(int64), intent(inout) :: step
    integer, intent(out), optional :: status
    call conclude(c_restore(w%handle, step), status)
  end subroutine

  subroutine restore_int32(w, step, status)
    type(checkpointd_worker), intent(in) :: w
    integer(int32), intent(inout) :: step
    integer, intent(out), optional :: status
    integer(int64) :: wide
    integer(c_int) :: outcome
    wide = step
    outcome = c_get_step(c_own(w%handle), wide)
    if (outcome == CHECKPOINTD_OK .and. wide > huge(step)) then
      call fail(CHECKPOINTD_ERROR_TYPE, "the saved step needs an integer(int64)", status)
      return
    end if
    call restore_int64(w, wide, status)
    step = int(wide, int32)
  end subroutine

  subroutine save_int64(w, step, status)
    type(checkpointd_worker), intent(in) :: w
    integer(int64), intent(in) :: step
    integer, intent(out), optional :: status
    call conclude(c_save(w%handle, step), status)
  end subroutine

  subroutine save_int32(w, step, status)
    type(checkpointd_worker), intent(in) :: w
    integer(int32), intent(in) :: step
    integer, intent(out), optional :: status
    call save_int64(w, int(step, int64), status)
  end subroutine

  ! `data` is a pointer in all of these, because no compiler may pass a temporary copy for one.
  ! gfortran does for `a([1, 3])`, unless it is also asynchronous. `family` starts the NumPy type.

  subroutine protect_int8(w, name, data, status, global_shape, offset, replicated)
    integer(int8), pointer, asynchronous, intent(in) :: data(..)
    character(*), parameter :: family = "|i"
    include "checkpointd_protect.inc"
  end subroutine

  subroutine protect_int16(w, name, data, status, global_shape, offset, replicated)
    integer(int16), pointer, asynchronous, intent(in) :: data(..)
    character(*), parameter :: family = "<i"
    include "checkpointd_protect.inc"
  end subroutine

  subroutine protect_int32(w, name, data, status, global_shape, offset, replicated)
    integer(int32), pointer, asynchronous, intent(in) :: data(..)
    character(*), parameter :: family = "<i"
    include "checkpointd_protect.inc"
  end subroutine

  subroutine protect_int64(w, name, data, status, global_shape, offset, replicated)
    integer(int64), pointer, asynchronous, intent(in) :: data(..)
    character(*), parameter :: family = "<i"
    include "checkpointd_protect.inc"
  end subroutine

  subroutine protect_real32(w, name, data, status, global_shape, offset, replicated)
    real(real32), pointer, asynchronous, intent(in) :: data(..)
    character(*), parameter :: family = "<f"
    include "checkpointd_protect.inc"
  end subroutine

  subroutine protect_real64(w, name, data, status, global_shape, offset, replicated)
    real(real64), pointer, asynchronous, intent(in) :: data(..)
    character(*), parameter :: family = "<f"
    include "checkpointd_protect.inc"
  end subroutine

  subroutine protect_complex32(w, name, data, status, global_shape, offset, replicated)
    complex(real32), pointer, asynchronous, intent(in) :: data(..)
    character(*), parameter :: family = "<c"
    include "checkpointd_protect.inc"
  end subroutine

  subroutine protect_complex64(w, name, data, status, global_shape, offset, replicated)
    complex(real64), pointer, asynchronous, intent(in) :: data(..)
    character(*), parameter :: family = "<c"
    include "checkpointd_protect.inc"
  end subroutine

  subroutine protect_logical(w, name, data, status, global_shape, offset, replicated)
    logical, pointer, asynchronous, intent(in) :: data(..)
    character(*), parameter :: family = "<i"
    include "checkpointd_protect.inc"
  end subroutine

  subroutine protect_character(w, name, data, status, global_shape, offset, replicated)
    character(*), pointer, asynchronous, intent(in) :: data(..)
    character(*), parameter :: family = "|S"
    include "checkpointd_protect.inc"
  end subroutine

  subroutine protect_address(w, name, address, family, element_size, extents, status, &
                             global_shape, offset, replicated)
    type(checkpointd_worker), intent(in) :: w
    character(*), intent(in) :: name, family
    type(c_ptr), intent(in) :: address
    integer(int64), intent(in) :: element_size, extents(:)
    integer, intent(out), optional :: status
    class(*), intent(in), optional :: global_shape(:), offset(:)
    logical, intent(in), optional :: replicated
    integer(int64) :: whole(size(extents)), start(size(extents))
    integer(c_size_t) :: bytes, dimensions
    integer(c_int) :: outcome
    character(32) :: dtype
    logical :: is_piece, is_valid

    write (dtype, "(a, i0)") family, element_size
    bytes = element_size * product(extents)
    dimensions = size(extents)
    whole = extents
    start = 0
    is_piece = .false.
    if (present(replicated)) is_piece = replicated

    if (present(global_shape) .or. present(offset)) then
      is_valid = present(global_shape) .and. present(offset) .and. .not. is_piece
      if (is_valid) call widen(global_shape, whole, is_valid)
      if (is_valid) call widen(offset, start, is_valid)
      if (.not. is_valid) then
        call refuse(name, "a piece needs global_shape and offset, each with one integer from 0 &
                          &up for each dimension, and cannot be replicated", status)
        return
      end if
      is_piece = .true.
    end if

    if (is_piece) then
      outcome = c_protect_piece(w%handle, c_string(name), address, bytes, c_string(dtype), &
                                CHECKPOINTD_COLUMN_MAJOR, dimensions, extents, whole, start)
    else
      outcome = c_protect_array(w%handle, c_string(name), address, bytes, c_string(dtype), &
                                CHECKPOINTD_COLUMN_MAJOR, dimensions, extents)
    end if
    call conclude(outcome, status)
  end subroutine

  subroutine widen(numbers, wide, is_valid)
    class(*), intent(in) :: numbers(:)
    integer(int64), intent(inout) :: wide(:)
    logical, intent(out) :: is_valid
    is_valid = .false.
    if (size(numbers) /= size(wide)) return
    select type (numbers)
    type is (integer(int32))
      wide = numbers
    type is (integer(int64))
      wide = numbers
    class default
      return
    end select
    is_valid = all(wide >= 0)
  end subroutine

  !> The library copies what it keeps, so this may be a temporary.
  pure function c_string(text)
    character(*), intent(in) :: text
    character(len_trim(text) + 1, kind=c_char) :: c_string
    c_string = trim(text) // c_null_char
  end function

  !> Ends a call of the library.
  subroutine conclude(outcome, status)
    integer(c_int), intent(in) :: outcome
    integer, intent(out), optional :: status
    character(kind=c_char), pointer :: characters(:)
    character(:), allocatable :: message
    type(c_ptr) :: start
    if (outcome >= 0) then
      if (present(status)) status = outcome
      return
    end if
    start = c_last_error()
    call c_f_pointer(start, characters, [c_strlen(start)])
    allocate (character(size(characters)) :: message)
    message = transfer(characters, message)
    call fail(int(outcome), message, status)
  end subroutine

  subroutine refuse(name, reason, status)
    character(*), intent(in) :: name, reason
    integer, intent(out), optional :: status
    call fail(CHECKPOINTD_ERROR_INVALID, 'region "' // trim(name) // '": ' // reason, status)
  end subroutine

  subroutine fail(error, message, status)
    integer, intent(in) :: error
    character(*), intent(in) :: message
    integer, intent(out), optional :: status
    last_error = message
    if (present(status)) then
      status = error
    else
      write (error_unit, "(2a)") "checkpointd: ", message
      flush (error_unit)
      error stop 1
    end if
  end subroutine

end module
