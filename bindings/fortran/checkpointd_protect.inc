! The rest of each procedure behind checkpointd_protect, after it has declared `data` and `family`.
type(checkpointd_worker), intent(in) :: w
character(*), intent(in) :: name
integer, intent(out), optional :: status
class(*), intent(in), optional :: global_shape(:), offset(:)
logical, intent(in), optional :: replicated
type(c_ptr) :: address

if (.not. associated(data)) then
  call refuse(name, "the variable is not allocated", status)
  return
end if

! gfortran's is_contiguous() overlooks the gaps in `particles%x`, and so does any procedure that
! `data` is passed on to. The descriptor that C gets from here has them.
if (rank(data) > 0) then
  if (c_is_contiguous(data) == 0) then
    call refuse(name, "the array is not contiguous: protect the whole array, or a copy", status)
    return
  end if
end if

! As an argument, c_loc() of characters makes gfortran pass a wrong length for `family`.
address = c_loc(data)
call protect_address(w, name, address, family, storage_size(data, int64) / 8, &
                     shape(data, int64), status, global_shape, offset, replicated)
