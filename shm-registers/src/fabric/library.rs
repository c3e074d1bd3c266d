//! Loading libfabric at run time, and asking it for a provider.

use std::ffi::{CStr, CString, c_char, c_int};
use std::net::IpAddr;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::ptr::{null, null_mut};
use std::sync::OnceLock;

use nix::libc;

use super::error::FabricError;
use super::messages::Provider;
use super::sys::*;

const FILE: &str = "libfabric.so.1";
/// The cache does not see a hole being punched, and would hand out keys to the old pages.
const MR_CACHE: &str = "FI_MR_CACHE_MAX_COUNT";

/// libfabric takes these from the environment only. What the user has set there stands.
const SETTINGS: [(&str, &str); 7] = [
    // Or a library that it links would take over SIGINT, SIGTERM and SIGSEGV.
    ("IPATH_NO_BACKTRACE", "1"),
    // 5 MiB for an endpoint instead of 85.
    ("FI_OFI_RXM_BUFFER_SIZE", "1024"),
    ("FI_OFI_RXM_MSG_RX_SIZE", "128"),
    // Connects in one millisecond instead of ten.
    ("FI_OFI_RXM_CM_PROGRESS_INTERVAL", "1000"),
    // A commit sends a few operations at once.
    ("FI_OFI_RXM_COMP_PER_PROGRESS", "16"),
    (MR_CACHE, "0"),
    // A worker may fork while its buffers are registered with a device.
    ("RDMAV_FORK_SAFE", "1"),
];

static LIBRARY: OnceLock<Result<Library, FabricError>> = OnceLock::new();

type GetInfo = unsafe extern "C" fn(
    u32,
    *const c_char,
    *const c_char,
    u64,
    *const Info,
    *mut *mut Info,
) -> c_int;

pub(super) struct Library {
    getinfo: GetInfo,
    dupinfo: unsafe extern "C" fn(*const Info) -> *mut Info,
    freeinfo: unsafe extern "C" fn(*mut Info),
    strerror: unsafe extern "C" fn(c_int) -> *const c_char,
    pub(super) fabric: unsafe extern "C" fn(*mut FabricAttr, *mut Any, Any) -> c_int,
    _loaded: libloading::Library,
}

/// Loads libfabric. This may set environment variables, so call it before starting threads.
/// Processes started afterwards inherit them, and may load the library at any time.
pub fn load() -> Result<(), FabricError> {
    Library::get().map(drop)
}

/// libfabric's sockets lack the close-on-exec flag. So once it is loaded, a child inherits no
/// descriptor above 2 (from Linux 5.11), unless a later `pre_exec` clears its flag.
pub fn keep_sockets_from(child: &mut Command) {
    let mark_all = || {
        // SAFETY: this only sets a flag on descriptors.
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) };
        Ok(())
    };
    if LIBRARY.get().is_some() {
        // SAFETY: the closure makes one system call; it neither allocates nor takes a lock.
        unsafe { child.pre_exec(mark_all) };
    }
}

impl Library {
    pub(super) fn get() -> Result<&'static Self, FabricError> {
        let explain = |cause| {
            FabricError(format!(
                "remote workers need libfabric: install the package libfabric1 (Debian, Ubuntu) or \
                 libfabric (Fedora, RHEL, conda). {cause}"
            ))
        };
        LIBRARY.get_or_init(|| Self::open().map_err(explain)).as_ref().map_err(Clone::clone)
    }

    fn open() -> Result<Self, libloading::Error> {
        for (name, value) in SETTINGS.iter().filter(|(name, _)| std::env::var_os(name).is_none()) {
            // SAFETY: see `load`. Only a process that has no other thread yet finds these unset.
            unsafe { std::env::set_var(name, value) };
        }
        // SAFETY: the library is made to be loaded so, and these are the symbols' C types.
        unsafe {
            let loaded = libloading::Library::new(FILE)?;
            Ok(Self {
                getinfo: *loaded.get(b"fi_getinfo\0")?,
                dupinfo: *loaded.get(b"fi_dupinfo\0")?,
                freeinfo: *loaded.get(b"fi_freeinfo\0")?,
                strerror: *loaded.get(b"fi_strerror\0")?,
                fabric: *loaded.get(b"fi_fabric\0")?,
                _loaded: loaded,
            })
        }
    }

    pub(super) fn check(&self, action: &str, code: c_int) -> Result<(), FabricError> {
        if code >= 0 {
            return Ok(());
        }
        // SAFETY: it returns a static string for any number.
        let cause = unsafe { CStr::from_ptr((self.strerror)(-code)) }.to_string_lossy();
        Err(FabricError(format!("libfabric cannot {action}: {cause}")))
    }

    /// What the provider offers on the interface that has this address.
    pub(super) fn find_provider(
        &'static self,
        provider: Provider,
        at: IpAddr,
    ) -> Result<ProviderInfo, FabricError> {
        if provider == Provider::Verbs && std::env::var_os(MR_CACHE).is_none_or(|it| it != "0") {
            return Err(FabricError(format!("verbs is safe only with {MR_CACHE}=0: unset it")));
        }
        // Without FI_MR_LOCAL among these, rxm registers our own buffers where a device needs that.
        let obeyed = FI_MR_VIRT_ADDR | FI_MR_ALLOCATED | FI_MR_PROV_KEY;
        let (name, mr_mode) = match provider {
            Provider::Tcp => (c"tcp;ofi_rxm", obeyed),
            Provider::Verbs => (c"verbs;ofi_rxm", obeyed),
            Provider::TcpAsVerbs => (c"tcp;ofi_rxm", FI_MR_BASIC),
        };
        let node = CString::new(at.to_string()).expect("digits");
        let mut info = null_mut();
        // SAFETY: `dupinfo` of null allocates zeroed hints with all their attributes. The name is
        // not the library's to free, so it is taken out again.
        let code = unsafe {
            let hints = (self.dupinfo)(null()).as_mut().expect("memory for the hints");
            hints.caps = FI_RMA | FI_ATOMIC;
            (*hints.ep_attr).kind = FI_EP_RDM;
            (*hints.tx_attr).msg_order = FI_ORDER_ATOMIC_RAW | FI_ORDER_ATOMIC_WAW;
            let domain = &mut *hints.domain_attr;
            domain.threading = FI_THREAD_DOMAIN;
            domain.data_progress = FI_PROGRESS_MANUAL;
            domain.av_type = FI_AV_TABLE;
            domain.mr_mode = mr_mode;
            (*hints.fabric_attr).prov_name = name.as_ptr();
            let flags = FI_SOURCE | FI_NUMERICHOST;
            let code = (self.getinfo)(API_VERSION, node.as_ptr(), null(), flags, hints, &mut info);
            (*hints.fabric_attr).prov_name = null();
            (self.freeinfo)(hints);
            code
        };
        let action = format!("find the provider {name:?} on the interface that has {at}");
        self.check(&action, code).map(|()| ProviderInfo { info, library: self })
    }
}

/// A provider's description of the endpoints that it can make.
pub(super) struct ProviderInfo {
    pub(super) info: *mut Info,
    pub(super) library: &'static Library,
}

impl ProviderInfo {
    /// Whether registration follows one of the `FI_MR_` rules.
    pub(super) fn demands(&self, rule: c_int) -> bool {
        // SAFETY: an info has all its attributes until it is freed.
        let mode = unsafe { (*(*self.info).domain_attr).mr_mode };
        mode == FI_MR_BASIC || mode & rule != 0
    }

    pub(super) fn limits(&self) -> &TxAttr {
        // SAFETY: as above.
        unsafe { &*(*self.info).tx_attr }
    }
}

impl Drop for ProviderInfo {
    fn drop(&mut self) {
        // SAFETY: it came from `getinfo`, and is not used again.
        unsafe { (self.library.freeinfo)(self.info) };
    }
}
