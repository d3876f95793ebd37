//! The C interface of RFC 2744, with MIT's extensions, behind safe functions.
//!
//! The library is opened at first use, so that nobody needs Kerberos to build or run without it.
//!
//! Start at [`GssCredential::acquire`] and [`RawContext`]. The C structures are at the end.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::marker::PhantomData;
use std::sync::OnceLock;
use std::time::Duration;
use std::{ptr, slice};

use libloading::Library;

use super::Error;

const LIBRARY: &str = "libgssapi_krb5.so.2";

/// The object identifier (OID) of the Kerberos mechanism.
pub(super) const KERBEROS: &[u8] = b"\x2a\x86\x48\x86\xf7\x12\x01\x02\x02";
/// The mistaken Kerberos OID that Windows 2000 sent, and that its successors still may.
pub(super) const KERBEROS_MS: &[u8] = b"\x2a\x86\x48\x82\xf7\x12\x01\x02\x02";
pub(super) const SPNEGO: &[u8] = b"\x2b\x06\x01\x05\x05\x02";
/// The OID of the name type for Kerberos principals.
const PRINCIPAL_NAME: &[u8] = b"\x2a\x86\x48\x86\xf7\x12\x01\x02\x02\x01";

pub(super) const MUTUAL: u32 = 2;
pub(super) const REPLAY: u32 = 4;
pub(super) const INTEGRITY: u32 = 32;
pub(super) const ANONYMOUS: u32 = 64;

const CONTINUE_NEEDED: u32 = 1;
/// The bits of a major status that mean failure. The others only ask for another round, or remark
/// on the order of tokens.
const ERRORS: u32 = 0xffff_0000;

type RawHandle = *mut c_void;
const NONE: RawHandle = ptr::null_mut();

/// Declares the library's functions. Each also takes a pointer to its minor status, and returns the
/// major status.
macro_rules! api {
    ($($function:ident($($argument:ty),*);)*) => {
        struct GssLibrary {
            $($function: unsafe extern "C" fn(&mut u32, $($argument),*) -> u32,)*
            library: Library,
        }

        fn load() -> Result<GssLibrary, libloading::Error> {
            // SAFETY: the library's initializers ask nothing of us, the types are those of its
            // headers, and the pointers are kept beside it.
            unsafe {
                let library = Library::new(LIBRARY)?;
                Ok(GssLibrary { $($function: *library.get(stringify!($function))?,)* library })
            }
        }
    };
}

api! {
    gss_acquire_cred_from(RawHandle, u32, &GssSet<'_, usize, Oid>, c_int, Option<&GssSet<'_, u32, StoreElement<'_>>>, &mut RawHandle, RawHandle, RawHandle);
    gss_set_neg_mechs(RawHandle, &GssSet<'_, usize, Oid>);
    gss_release_cred(&mut RawHandle);
    gss_import_name(&InputBuffer<'_>, &Oid, &mut RawHandle);
    gss_display_name(RawHandle, &mut OutputBuffer, RawHandle);
    gss_release_name(&mut RawHandle);
    gss_accept_sec_context(&mut RawHandle, RawHandle, &InputBuffer<'_>, RawHandle, RawHandle, RawHandle, &mut OutputBuffer, &mut u32, &mut u32, RawHandle);
    gss_init_sec_context(RawHandle, &mut RawHandle, RawHandle, &Oid, u32, u32, RawHandle, &InputBuffer<'_>, RawHandle, &mut OutputBuffer, &mut u32, &mut u32);
    gss_inquire_context(RawHandle, &mut RawHandle, RawHandle, RawHandle, RawHandle, RawHandle, RawHandle, RawHandle);
    gss_delete_sec_context(&mut RawHandle, RawHandle);
    gss_get_mic(RawHandle, u32, &InputBuffer<'_>, &mut OutputBuffer);
    gss_verify_mic(RawHandle, &InputBuffer<'_>, &InputBuffer<'_>, RawHandle);
    gss_display_status(u32, c_int, RawHandle, &mut u32, &mut OutputBuffer);
    gss_release_buffer(&mut OutputBuffer);
}

/// Returns the library, which the first call loads.
fn api() -> Result<&'static GssLibrary, Error> {
    static API: OnceLock<Result<GssLibrary, Error>> = OnceLock::new();
    let missing = |error: libloading::Error| {
        let why = std::error::Error::source(&error).unwrap_or(&error);
        Error::new(format!(
            "cannot load MIT Kerberos (package libgssapi-krb5-2 or krb5-libs): {why}"
        ))
    };
    API.get_or_init(|| load().map_err(missing)).as_ref().map_err(Clone::clone)
}

impl GssLibrary {
    /// Runs `call` with a place for its minor status. Returns the major status, unless it is an
    /// error.
    fn check(&self, call: impl FnOnce(&mut u32) -> u32) -> Result<u32, Error> {
        let mut minor = 0;
        match call(&mut minor) {
            major if major & ERRORS == 0 => Ok(major),
            major => Err(self.explain(major, minor)),
        }
    }

    /// Turns a status into an error, preferring the mechanism's text as the more specific. The
    /// library keeps that text per thread, so this must run on the thread that failed.
    fn explain(&self, major: u32, minor: u32) -> Error {
        let words = |status, kind| {
            let mut text = OutputBuffer::EMPTY;
            // SAFETY: the mechanism may be null, and the rest are valid references.
            unsafe { (self.gss_display_status)(&mut 0, status, kind, NONE, &mut 0, &mut text) };
            String::from_utf8_lossy(&self.take(text)).into_owned()
        };
        let specific = (minor != 0).then(|| words(minor, 2));
        let is_informative = |text: &String| !["", "Success", "Unknown error"].contains(&&**text);
        Error::new(specific.filter(is_informative).unwrap_or_else(|| words(major, 1)))
    }

    /// Copies the contents of `buffer`, and releases it.
    fn take(&self, mut buffer: OutputBuffer) -> Vec<u8> {
        if buffer.data.is_null() {
            return Vec::new();
        }
        // SAFETY: only the library fills an `OutputBuffer`, with `len` octets that are ours to
        // release.
        unsafe {
            let bytes = slice::from_raw_parts(buffer.data, buffer.len).to_vec();
            (self.gss_release_buffer)(&mut 0, &mut buffer);
            bytes
        }
    }
}

/// The role that a credential is for, as a `gss_cred_usage_t`.
#[derive(Clone, Copy)]
pub(super) enum CredentialUsage {
    Initiate = 1,
    Accept = 2,
}

/// An owned `gss_cred_id_t`.
pub(super) struct GssCredential(RawHandle, &'static GssLibrary);

// SAFETY: the library locks a credential while it uses it.
unsafe impl Send for GssCredential {}
// SAFETY: the library locks a credential while it uses it, so threads may share one.
unsafe impl Sync for GssCredential {}

impl GssCredential {
    /// Acquires a credential for `mechanisms` only, and limits SPNEGO to Kerberos. The pairs in
    /// `store` replace the library's defaults, such as its keytab.
    pub(super) fn acquire(
        usage: CredentialUsage,
        mechanisms: &[&'static [u8]],
        store: &[(&CStr, &CStr)],
    ) -> Result<Self, Error> {
        let api = api()?;
        let mechanisms: Vec<_> = mechanisms.iter().copied().map(Oid::new).collect();
        let settings: Vec<_> = store
            .iter()
            .map(|(key, value)| StoreElement(key.as_ptr(), value.as_ptr(), PhantomData))
            .collect();
        let mut this = Self(NONE, api);
        let store = GssSet::new(&settings);
        let store = (!settings.is_empty()).then_some(&store);
        // SAFETY: the sets point into vectors that outlive the call. The nulls are optional.
        api.check(|minor| unsafe {
            (api.gss_acquire_cred_from)(
                minor,
                NONE,
                u32::MAX,
                &GssSet::new(&mechanisms),
                usage as c_int,
                store,
                &mut this.0,
                NONE,
                NONE,
            )
        })?;
        let kerberos = [Oid::new(KERBEROS)];
        // SAFETY: the credential is live, and the library copies the set.
        api.check(|minor| unsafe {
            (api.gss_set_neg_mechs)(minor, this.0, &GssSet::new(&kerberos))
        })?;
        Ok(this)
    }
}

impl Drop for GssCredential {
    fn drop(&mut self) {
        // SAFETY: the handle is ours, or null.
        unsafe { (self.1.gss_release_cred)(&mut 0, &mut self.0) };
    }
}

/// Destroys the ticket cache `name`. GSS-API has no call for this, so this uses the Kerberos
/// functions that are loaded with its library.
pub(super) fn destroy_cache(name: &CStr) -> Option<()> {
    type Init = unsafe extern "C" fn(&mut RawHandle) -> i32;
    type Resolve = unsafe extern "C" fn(RawHandle, *const c_char, &mut RawHandle) -> i32;
    type Destroy = unsafe extern "C" fn(RawHandle, RawHandle) -> i32;
    type Free = unsafe extern "C" fn(RawHandle);

    let library = &api().ok()?.library;
    // SAFETY: the types are those of krb5.h, and each handle is used only if its call succeeded.
    unsafe {
        let init = library.get::<Init>("krb5_init_context").ok()?;
        let resolve = library.get::<Resolve>("krb5_cc_resolve").ok()?;
        let destroy = library.get::<Destroy>("krb5_cc_destroy").ok()?;
        let free = library.get::<Free>("krb5_free_context").ok()?;
        let mut context = NONE;
        let mut cache = NONE;
        (init(&mut context) == 0).then(|| {
            if resolve(context, name.as_ptr(), &mut cache) == 0 {
                destroy(context, cache);
            }
            free(context);
        })
    }
}

/// An owned `gss_name_t`.
struct GssName(RawHandle, &'static GssLibrary);

impl Drop for GssName {
    fn drop(&mut self) {
        // SAFETY: the handle is ours, or null.
        unsafe { (self.1.gss_release_name)(&mut 0, &mut self.0) };
    }
}

/// An owned `gss_ctx_id_t`. It is null until the first round.
#[derive(Default)]
pub(super) struct RawContext(RawHandle);

// SAFETY: a context may move between threads. Every use of it takes `&mut self`.
unsafe impl Send for RawContext {}

/// The result of one round of a handshake.
pub(super) struct RoundResult {
    pub(super) token: Vec<u8>,
    pub(super) complete: bool,
    /// The context's properties, such as [`MUTUAL`] and [`INTEGRITY`].
    pub(super) flags: u32,
    pub(super) lifetime: Duration,
}

impl RawContext {
    /// Makes a context for a first round, or fails if the library cannot be loaded.
    pub(super) fn new() -> Result<Self, Error> {
        api().map(|_| Self::default())
    }

    pub(super) fn accept(
        &mut self,
        credential: &GssCredential,
        token: &[u8],
    ) -> Result<RoundResult, Error> {
        let api = api()?;
        let token = InputBuffer::new(token);
        // SAFETY: both handles are live or, for a new context, null. The other nulls are optional.
        round(api, |minor, reply, flags, seconds| unsafe {
            (api.gss_accept_sec_context)(
                minor,
                &mut self.0,
                credential.0,
                &token,
                NONE,
                NONE,
                NONE,
                reply,
                flags,
                seconds,
                NONE,
            )
        })
    }

    /// Runs one round as the client of the principal `service`, asking for the flags `wanted`.
    pub(super) fn initiate(
        &mut self,
        credential: &GssCredential,
        service: &str,
        wanted: u32,
        token: &[u8],
    ) -> Result<RoundResult, Error> {
        let api = api()?;
        let token = InputBuffer::new(token);
        let mut name = GssName(NONE, api);
        let service = InputBuffer::new(service.as_bytes());
        let kind = Oid::new(PRINCIPAL_NAME);
        // SAFETY: all arguments are valid references.
        api.check(|minor| unsafe { (api.gss_import_name)(minor, &service, &kind, &mut name.0) })?;
        // SAFETY: the handles are live or, for a new context, null. The other nulls are optional.
        round(api, |minor, reply, flags, seconds| unsafe {
            (api.gss_init_sec_context)(
                minor,
                credential.0,
                &mut self.0,
                name.0,
                &Oid::new(SPNEGO),
                wanted,
                0,
                NONE,
                &token,
                NONE,
                reply,
                flags,
                seconds,
            )
        })
    }

    /// The initiator's principal, as Kerberos spells it.
    pub(super) fn initiator(&mut self) -> Result<Vec<u8>, Error> {
        let api = api()?;
        let mut name = GssName(NONE, api);
        let mut text = OutputBuffer::EMPTY;
        let inquire = api.gss_inquire_context;
        // SAFETY: the library checks the handle for null. The other nulls are optional.
        api.check(|minor| unsafe {
            inquire(minor, self.0, &mut name.0, NONE, NONE, NONE, NONE, NONE, NONE)
        })?;
        // SAFETY: the library checks the handle for null, and the last argument is optional.
        api.check(|minor| unsafe { (api.gss_display_name)(minor, name.0, &mut text, NONE) })?;
        Ok(api.take(text))
    }

    pub(super) fn sign(&mut self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let api = api()?;
        let mut mic = OutputBuffer::EMPTY;
        // SAFETY: the library checks the handle for null, and the rest are valid references.
        api.check(|minor| unsafe {
            (api.gss_get_mic)(minor, self.0, 0, &InputBuffer::new(message), &mut mic)
        })?;
        Ok(api.take(mic))
    }

    pub(super) fn verify(&mut self, message: &[u8], mic: &[u8]) -> bool {
        let Ok(api) = api() else { return false };
        let message = InputBuffer::new(message);
        let mic = InputBuffer::new(mic);
        // SAFETY: the library checks the handle for null, the buffers are valid references, and the
        // last argument is optional.
        let major = unsafe { (api.gss_verify_mic)(&mut 0, self.0, &message, &mic, NONE) };
        major & ERRORS == 0
    }
}

impl Drop for RawContext {
    fn drop(&mut self) {
        let Ok(api) = api() else { return };
        // SAFETY: the handle is ours, or null.
        unsafe { (api.gss_delete_sec_context)(&mut 0, &mut self.0, NONE) };
    }
}

fn round(
    api: &GssLibrary,
    call: impl FnOnce(&mut u32, &mut OutputBuffer, &mut u32, &mut u32) -> u32,
) -> Result<RoundResult, Error> {
    let mut reply = OutputBuffer::EMPTY;
    let mut flags = 0;
    let mut seconds = 0;
    let status = api.check(|minor| call(minor, &mut reply, &mut flags, &mut seconds));
    // A failure can come with a token too.
    let token = api.take(reply);
    Ok(RoundResult {
        token,
        complete: status? & CONTINUE_NEEDED == 0,
        flags,
        lifetime: Duration::from_secs(seconds.into()),
    })
}

/// A `gss_buffer_desc` that the library only reads.
#[repr(C)]
struct InputBuffer<'a>(usize, *const u8, PhantomData<&'a [u8]>);

impl<'a> InputBuffer<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Self(bytes.len(), bytes.as_ptr(), PhantomData)
    }
}

/// A `gss_buffer_desc` that the library fills.
#[repr(C)]
struct OutputBuffer {
    len: usize,
    data: *mut u8,
}

impl OutputBuffer {
    const EMPTY: Self = Self { len: 0, data: ptr::null_mut() };
}

/// A `gss_OID_desc`.
#[repr(C)]
struct Oid(u32, *const u8);

impl Oid {
    fn new(der: &'static [u8]) -> Self {
        Self(der.len() as u32, der.as_ptr())
    }
}

/// A key of a credential store, and its value.
#[repr(C)]
struct StoreElement<'a>(*const c_char, *const c_char, PhantomData<&'a CStr>);

/// A count and a pointer to that many items: a `gss_OID_set_desc` or `gss_key_value_set_desc`.
#[repr(C)]
struct GssSet<'a, Count, T>(Count, *const T, PhantomData<&'a [T]>);

impl<'a, Count: From<u8>, T> GssSet<'a, Count, T> {
    fn new(items: &'a [T]) -> Self {
        Self((items.len() as u8).into(), items.as_ptr(), PhantomData)
    }
}
