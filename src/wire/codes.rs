//! The numbers of the IANA DNS registries. Unknown values are kept as they are.

use std::fmt;
use std::str::FromStr;

/// Declares a number with named values, printed as `$prefix` and digits when it has no name.
macro_rules! registry {
    ($(#[$doc:meta])* $name:ident($int:ty), $prefix:literal { $($known:ident = $value:literal),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
        pub struct $name(pub $int);

        impl $name {
            $(pub const $known: Self = Self($value);)*
            const NAMES: &[(Self, &str)] = &[$((Self::$known, stringify!($known))),*];
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match Self::NAMES.iter().find(|(value, _)| value == self) {
                    Some((_, name)) => f.write_str(name),
                    None => write!(f, concat!($prefix, "{}"), self.0),
                }
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

registry! {
    /// What a message asks for.
    Opcode(u8), "OPCODE" { QUERY = 0, NOTIFY = 4, UPDATE = 5 }
}

registry! {
    /// A result code. Values over 15 fit only the Error field of TSIG and TKEY.
    Rcode(u16), "RCODE" {
        NOERROR = 0, FORMERR = 1, SERVFAIL = 2, NXDOMAIN = 3, NOTIMP = 4, REFUSED = 5,
        YXDOMAIN = 6, YXRRSET = 7, NXRRSET = 8, NOTAUTH = 9, NOTZONE = 10, BADSIG = 16,
        BADKEY = 17, BADTIME = 18, BADMODE = 19, BADNAME = 20, BADALG = 21, BADTRUNC = 22,
    }
}

registry! {
    /// A record's class.
    Class(u16), "CLASS" { IN = 1, CH = 3, NONE = 254, ANY = 255 }
}

registry! {
    /// A record's type.
    Type(u16), "TYPE" {
        A = 1, NS = 2, MD = 3, MF = 4, CNAME = 5, SOA = 6, MB = 7, MG = 8, MR = 9, NULL = 10,
        WKS = 11, PTR = 12, HINFO = 13, MINFO = 14, MX = 15, TXT = 16, RP = 17, AFSDB = 18,
        RT = 21, SIG = 24, KEY = 25, PX = 26, AAAA = 28, LOC = 29, NXT = 30, SRV = 33,
        NAPTR = 35, KX = 36, CERT = 37, DNAME = 39, OPT = 41, APL = 42, DS = 43, SSHFP = 44,
        IPSECKEY = 45, RRSIG = 46, NSEC = 47, DNSKEY = 48, DHCID = 49, NSEC3 = 50,
        NSEC3PARAM = 51, TLSA = 52, SMIMEA = 53, HIP = 55, CDS = 59, CDNSKEY = 60,
        OPENPGPKEY = 61, CSYNC = 62, ZONEMD = 63, SVCB = 64, HTTPS = 65, SPF = 99, EUI48 = 108,
        EUI64 = 109, TKEY = 249, TSIG = 250, IXFR = 251, AXFR = 252, ANY = 255, URI = 256,
        CAA = 257,
    }
}

impl Type {
    /// Whether the type exists only in messages, never in a zone (RFC 6895 section 3.1).
    pub fn is_meta(self) -> bool {
        self == Self::OPT || (128..=255).contains(&self.0)
    }
}

impl FromStr for Type {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.to_ascii_uppercase();
        let named = Self::NAMES.iter().find(|(_, name)| *name == text);
        named
            .map(|(value, _)| *value)
            .or_else(|| text.strip_prefix("TYPE")?.parse().ok().map(Self))
            .ok_or("not a record type; write a name such as TXT, or a number as TYPE65280")
    }
}
