//! The part of libfabric's ABI that is used. Names follow its headers.
//!
//! The library allocates its objects, tables and attributes, so only their leading fields are
//! declared. Structures that we allocate are whole.

use std::ffi::{c_char, c_int, c_void};

pub const API_VERSION: u32 = 1 << 16 | 9;

pub const FI_RMA: u64 = 1 << 2;
pub const FI_ATOMIC: u64 = 1 << 4;
pub const FI_RECV: u64 = 1 << 10;
pub const FI_TRANSMIT: u64 = 1 << 11;
pub const FI_REMOTE_READ: u64 = 1 << 12;
pub const FI_REMOTE_WRITE: u64 = 1 << 13;
pub const FI_COMPLETION: u64 = 1 << 24;
pub const FI_DELIVERY_COMPLETE: u64 = 1 << 28;
pub const FI_NUMERICHOST: u64 = 1 << 55;
pub const FI_SOURCE: u64 = 1 << 57;

pub const FI_ORDER_ATOMIC_RAW: u64 = 1 << 37;
pub const FI_ORDER_ATOMIC_WAW: u64 = 1 << 39;

/// Stands for the three modes after it.
pub const FI_MR_BASIC: c_int = 1;
pub const FI_MR_VIRT_ADDR: c_int = 1 << 4;
pub const FI_MR_ALLOCATED: c_int = 1 << 5;
pub const FI_MR_PROV_KEY: c_int = 1 << 6;

pub const FI_EP_RDM: c_int = 3;
pub const FI_THREAD_DOMAIN: c_int = 3;
pub const FI_PROGRESS_MANUAL: c_int = 2;
pub const FI_AV_TABLE: c_int = 2;
pub const FI_CQ_FORMAT_CONTEXT: c_int = 1;
pub const FI_WAIT_FD: c_int = 3;
pub const FI_GETWAIT: c_int = 5;
pub const FI_ENABLE: c_int = 6;

pub const FI_UINT8: c_int = 1;
pub const FI_UINT64: c_int = 7;
pub const FI_SUM: c_int = 2;
pub const FI_ATOMIC_READ: c_int = 10;
pub const FI_ATOMIC_WRITE: c_int = 11;
pub const FI_CSWAP: c_int = 12;

pub const FI_EAGAIN: isize = 11;
pub const FI_EAVAIL: isize = 259;

pub type Any = *mut c_void;
/// Slots of a table that are skipped. The first of each is its size.
type Unused<const N: usize> = [usize; N];

#[repr(C)]
pub struct Info {
    _next: Any,
    pub caps: u64,
    _mode: u64,
    _addr_format: u32,
    _addresses_and_handle: Unused<5>,
    pub tx_attr: *mut TxAttr,
    _rx_attr: Any,
    pub ep_attr: *mut EpAttr,
    pub domain_attr: *mut DomainAttr,
    pub fabric_attr: *mut FabricAttr,
}

#[repr(C)]
pub struct TxAttr {
    _caps_mode_and_op_flags: [u64; 3],
    pub msg_order: u64,
    _comp_order: u64,
    pub inject_size: usize,
    _size_and_iov_limit: Unused<2>,
    pub rma_iov_limit: usize,
}

#[repr(C)]
pub struct EpAttr {
    pub kind: c_int,
}

#[repr(C)]
pub struct DomainAttr {
    _domain_and_name: Unused<2>,
    pub threading: c_int,
    _control_progress: c_int,
    pub data_progress: c_int,
    _resource_mgmt: c_int,
    pub av_type: c_int,
    pub mr_mode: c_int,
}

#[repr(C)]
pub struct FabricAttr {
    _fabric_and_name: Unused<2>,
    pub prov_name: *const c_char,
}

#[repr(C)]
#[derive(Default)]
pub struct AvAttr {
    pub kind: c_int,
    pub rx_ctx_bits: c_int,
    pub count: usize,
    pub rest: Unused<4>,
}

#[repr(C)]
#[derive(Default)]
pub struct CqAttr {
    pub size: usize,
    pub flags: u64,
    pub format: c_int,
    pub wait_obj: c_int,
    pub rest: Unused<2>,
}

/// Larger than `fi_cq_err_entry` in any release.
pub type CqErrEntry = [u64; 32];

/// `iovec`, where `count` is in bytes, and `fi_ioc`, where it is in elements.
#[repr(C)]
pub struct LocalSpan {
    pub addr: Any,
    pub count: usize,
}

/// `fi_rma_iov` and `fi_rma_ioc`, likewise.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct RemoteSpan {
    pub addr: u64,
    pub count: usize,
    pub key: u64,
}

/// The start of `fi_msg_rma` and `fi_msg_atomic`.
#[repr(C)]
pub struct Vectors {
    pub msg_iov: *const LocalSpan,
    pub desc: Any,
    pub iov_count: usize,
    pub addr: u64,
    pub rma_iov: *const RemoteSpan,
    pub rma_iov_count: usize,
}

#[repr(C)]
pub struct MsgRma {
    pub vectors: Vectors,
    pub context_and_data: Unused<2>,
}

#[repr(C)]
pub struct MsgAtomic {
    pub vectors: Vectors,
    pub datatype: c_int,
    pub op: c_int,
    pub context_and_data: Unused<2>,
}

/// Starts every object.
#[repr(C)]
pub struct Fid {
    _class_and_context: Unused<2>,
    pub ops: &'static FidOps,
}

#[repr(C)]
pub struct FidOps {
    _size: usize,
    pub close: unsafe extern "C" fn(Any) -> c_int,
    pub bind: unsafe extern "C" fn(Any, Any, u64) -> c_int,
    pub control: unsafe extern "C" fn(Any, c_int, Any) -> c_int,
}

/// A fabric, an address vector or a completion queue.
#[repr(C)]
pub struct Object<Ops: 'static> {
    _fid: Fid,
    pub ops: &'static Ops,
}

/// Makes an object from its parent, its attributes and a context.
pub type Open = unsafe extern "C" fn(Any, Any, *mut Any, Any) -> c_int;

#[repr(C)]
pub struct FabricOps {
    _size: usize,
    pub domain: Open,
    _skipped: Unused<3>,
    pub trywait: unsafe extern "C" fn(Any, *mut Any, c_int) -> c_int,
}

#[repr(C)]
pub struct Domain {
    _fid: Fid,
    pub ops: &'static DomainOps,
    pub mr: &'static MrOps,
}

#[repr(C)]
pub struct DomainOps {
    _size: usize,
    pub av_open: Open,
    pub cq_open: Open,
    pub endpoint: Open,
}

#[repr(C)]
pub struct MrOps {
    _size: usize,
    pub reg: unsafe extern "C" fn(Any, Any, usize, u64, u64, u64, u64, *mut Any, Any) -> c_int,
}

#[repr(C)]
pub struct Mr {
    _fid: Fid,
    _mem_desc: Any,
    pub key: u64,
}

#[repr(C)]
pub struct AvOps {
    _size: usize,
    pub insert: unsafe extern "C" fn(Any, *const u8, usize, *mut u64, u64, Any) -> c_int,
}

#[repr(C)]
pub struct CqOps {
    _size: usize,
    pub read: unsafe extern "C" fn(Any, *mut usize, usize) -> isize,
    _readfrom: usize,
    pub readerr: unsafe extern "C" fn(Any, *mut CqErrEntry, u64) -> isize,
}

#[repr(C)]
pub struct Ep {
    _fid: Fid,
    _ops: Any,
    pub cm: &'static CmOps,
    _msg: Any,
    pub rma: &'static RmaOps,
    _tagged: Any,
    pub atomic: &'static AtomicOps,
}

#[repr(C)]
pub struct CmOps {
    _skipped: Unused<2>,
    pub getname: unsafe extern "C" fn(Any, *mut u8, *mut usize) -> c_int,
}

#[repr(C)]
pub struct RmaOps {
    _skipped: Unused<3>,
    pub readmsg: unsafe extern "C" fn(Any, &MsgRma, u64) -> isize,
    _skipped_too: Unused<2>,
    pub writemsg: unsafe extern "C" fn(Any, &MsgRma, u64) -> isize,
}

#[repr(C)]
pub struct AtomicOps {
    _skipped: Unused<3>,
    pub writemsg: unsafe extern "C" fn(Any, &MsgAtomic, u64) -> isize,
    _skipped_too: Unused<3>,
    pub readwritemsg: unsafe extern "C" fn(Any, &MsgAtomic, &LocalSpan, Any, usize, u64) -> isize,
    _skipped_again: Unused<2>,
    pub compwritemsg: CompareWrite,
}

type CompareWrite = unsafe extern "C" fn(
    Any,
    &MsgAtomic,
    &LocalSpan,
    Any,
    usize,
    &LocalSpan,
    Any,
    usize,
    u64,
) -> isize;
