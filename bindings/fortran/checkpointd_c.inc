! The C functions that the module calls: those of checkpointd.h, and two of the languages' own.
interface
  integer(c_int) function c_attach(w) bind(C, name="checkpointd_attach")
    import
    type(c_ptr), intent(inout) :: w
  end function

  integer(c_int) function c_attach_dir(directory, w) bind(C, name="checkpointd_attach_dir")
    import
    character(kind=c_char), intent(in) :: directory(*)
    type(c_ptr), intent(inout) :: w
  end function

  integer(c_int) function c_attach_rank(directory, rank, workers, w) &
      bind(C, name="checkpointd_attach_rank")
    import
    character(kind=c_char), intent(in) :: directory(*)
    integer(c_size_t), value :: rank, workers
    type(c_ptr), intent(inout) :: w
  end function

  subroutine c_detach(w) bind(C, name="checkpointd_detach")
    import
    type(c_ptr), value :: w
  end subroutine

  integer(c_size_t) function c_rank(w) bind(C, name="checkpointd_rank")
    import
    type(c_ptr), value :: w
  end function

  integer(c_size_t) function c_workers(w) bind(C, name="checkpointd_workers")
    import
    type(c_ptr), value :: w
  end function

  type(c_ptr) function c_own(w) bind(C, name="checkpointd_own")
    import
    type(c_ptr), value :: w
  end function

  integer(c_int) function c_get_step(state, step) bind(C, name="checkpointd_get_step")
    import
    type(c_ptr), value :: state
    integer(c_int64_t), intent(inout) :: step
  end function

  integer(c_int) function c_protect_array(w, name, data, size, dtype, order, dimensions, shape) &
      bind(C, name="checkpointd_protect_array")
    import
    type(c_ptr), value :: w
    character(kind=c_char), intent(in) :: name(*), dtype(*)
    type(c_ptr), value :: data
    integer(c_size_t), value :: size, dimensions
    integer(c_int), value :: order
    integer(c_int64_t), intent(in) :: shape(*)
  end function

  integer(c_int) function c_protect_piece(w, name, data, size, dtype, order, dimensions, shape, &
      global_shape, offset) bind(C, name="checkpointd_protect_piece")
    import
    type(c_ptr), value :: w
    character(kind=c_char), intent(in) :: name(*), dtype(*)
    type(c_ptr), value :: data
    integer(c_size_t), value :: size, dimensions
    integer(c_int), value :: order
    integer(c_int64_t), intent(in) :: shape(*), global_shape(*), offset(*)
  end function

  integer(c_int) function c_protect_path(w, name, path) bind(C, name="checkpointd_protect_path")
    import
    type(c_ptr), value :: w
    character(kind=c_char), intent(in) :: name(*), path(*)
  end function

  integer(c_int) function c_unprotect(w, name) bind(C, name="checkpointd_unprotect")
    import
    type(c_ptr), value :: w
    character(kind=c_char), intent(in) :: name(*)
  end function

  integer(c_int) function c_describe_saved(w, name, info) &
      bind(C, name="checkpointd_describe_saved")
    import
    type(c_ptr), value :: w
    character(kind=c_char), intent(in) :: name(*)
    type(checkpointd_info), intent(out) :: info
  end function

  integer(c_int) function c_restore(w, step) bind(C, name="checkpointd_restore")
    import
    type(c_ptr), value :: w
    integer(c_int64_t), intent(inout) :: step
  end function

  integer(c_int) function c_save(w, step) bind(C, name="checkpointd_save")
    import
    type(c_ptr), value :: w
    integer(c_int64_t), value :: step
  end function

  integer(c_int) function c_checkpoint(w, id) bind(C, name="checkpointd_checkpoint")
    import
    type(c_ptr), value :: w, id
  end function

  integer(c_int) function c_checkpoint_with_label(w, label, id) &
      bind(C, name="checkpointd_checkpoint_with_label")
    import
    type(c_ptr), value :: w, id
    character(kind=c_char), intent(in) :: label(*)
  end function

  type(c_ptr) function c_last_error() bind(C, name="checkpointd_last_error")
    import
  end function

  integer(c_size_t) function c_strlen(text) bind(C, name="strlen")
    import
    type(c_ptr), value :: text
  end function

  integer(c_int) function c_is_contiguous(data) bind(C, name="CFI_is_contiguous")
    import
    type(*), intent(in), target :: data(..)
  end function
end interface
