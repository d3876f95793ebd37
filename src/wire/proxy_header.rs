//! The header of the PROXY protocol's version 2, in which a load balancer names its client.
//!
//! Start at [`ProxyHeader::read`]. Section 2.2 of HAProxy's "The PROXY protocol" has the format.

use std::net::{IpAddr, SocketAddr};

use super::Reader;

/// A header that has been read. Its optional fields are skipped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ProxyHeader {
    /// The client and the address that it asked. A balancer's own request has neither.
    pub ends: Option<[SocketAddr; 2]>,
    pub len: usize,
}

impl ProxyHeader {
    pub const SIGNATURE: &[u8; 12] = b"\r\n\r\n\0\r\nQUIT\n";
    /// The length of the part that gives the length of the rest.
    pub const FIXED_LEN: usize = 16;
    /// The longest header that is accepted. It has room for the fields of any balancer in use.
    pub const MAX_LEN: usize = 1024;

    /// Reads the header that `bytes` begin with.
    pub fn read(bytes: &[u8]) -> Result<Self, ProxyHeaderError> {
        let len = Self::len_of(bytes)?;
        let body = bytes.get(Self::FIXED_LEN..len).ok_or(ProxyHeaderError::CutShort)?;
        let ends = match (bytes[12], bytes[13]) {
            (0x20, _) | (0x21, 0) => None,
            (0x21, 0x11 | 0x12) => Some(ends::<4>(body)?),
            (0x21, 0x21 | 0x22) => Some(ends::<16>(body)?),
            _ => return Err(ProxyHeaderError::Unsupported),
        };
        // In transparent mode, the kernel would replace such a source with an address of this host.
        let client = ends.map(|[client, _]| client.ip());
        if client.is_some_and(|client| client.is_unspecified() || client.is_multicast()) {
            return Err(ProxyHeaderError::Unsupported);
        }
        Ok(Self { ends, len })
    }

    /// The length of the header that `bytes` begin with, which its fixed part gives.
    pub fn len_of(bytes: &[u8]) -> Result<usize, ProxyHeaderError> {
        if !bytes.iter().zip(Self::SIGNATURE).all(|(octet, expected)| octet == expected) {
            return Err(ProxyHeaderError::Missing);
        }
        let &[.., high, low] =
            bytes.first_chunk::<{ Self::FIXED_LEN }>().ok_or(ProxyHeaderError::CutShort)?;
        let len = Self::FIXED_LEN + usize::from(u16::from_be_bytes([high, low]));
        if len <= Self::MAX_LEN { Ok(len) } else { Err(ProxyHeaderError::TooLong) }
    }
}

/// Reads two addresses of `N` octets each, and their ports.
fn ends<const N: usize>(body: &[u8]) -> Result<[SocketAddr; 2], ProxyHeaderError>
where
    IpAddr: From<[u8; N]>,
{
    let mut reader = Reader::new(body);
    let mut read = || {
        let [client, asked] = [reader.array::<N>()?, reader.array()?].map(IpAddr::from);
        let client = SocketAddr::new(client.to_canonical(), reader.u16()?);
        Ok([client, SocketAddr::new(asked.to_canonical(), reader.u16()?)])
    };
    read().map_err(|_: super::Error| ProxyHeaderError::CutShort)
}

/// Why a PROXY header is not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProxyHeaderError {
    #[error("proxy_protocol.from does not list this address")]
    Untrusted,
    #[error("the PROXYv2 header is missing, or is of version 1")]
    Missing,
    #[error("the PROXYv2 header is cut short")]
    CutShort,
    #[error("the PROXYv2 header is over {} octets", ProxyHeader::MAX_LEN)]
    TooLong,
    #[error("the PROXYv2 header has an unknown version or command, or no host's IP address")]
    Unsupported,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header(kind: [u8; 2], body: &[u8]) -> Vec<u8> {
        [&ProxyHeader::SIGNATURE[..], &kind, &(body.len() as u16).to_be_bytes(), body].concat()
    }

    #[test]
    fn reads_the_addresses_and_skips_the_rest() {
        let bytes = header([0x21, 0x12], b"\xc0\0\x02\x01\x0a\0\0\x01\x04\0\0\x35\x04\0\x01x");
        let ends = Some(["192.0.2.1:1024", "10.0.0.1:53"].map(|end| end.parse().unwrap()));
        assert_eq!(
            ProxyHeader::read(&[&bytes[..], b"query"].concat()),
            Ok(ProxyHeader { ends, len: 32 })
        );
        for len in 0..bytes.len() {
            assert_eq!(ProxyHeader::read(&bytes[..len]), Err(ProxyHeaderError::CutShort));
        }
    }

    #[test]
    fn a_balancers_own_request_names_nobody() {
        assert_eq!(ProxyHeader::read(&header([0x20, 0x11], &[1; 12])).unwrap().ends, None);
    }

    #[test]
    fn refuses_what_it_cannot_use() {
        for (bytes, error) in [
            (b"PROXY TCP4 192.0.2.1".to_vec(), ProxyHeaderError::Missing),
            (header([0x21, 0x21], &[1; 35]), ProxyHeaderError::CutShort),
            (header([0x21, 0x11], &[1; 1009]), ProxyHeaderError::TooLong),
            (header([0x21, 0x31], &[1; 216]), ProxyHeaderError::Unsupported),
            (header([0x21, 0x11], &[0; 12]), ProxyHeaderError::Unsupported),
            (header([0x21, 0x21], &[0xff; 36]), ProxyHeaderError::Unsupported),
            (header([0x31, 0x11], &[1; 12]), ProxyHeaderError::Unsupported),
        ] {
            assert_eq!(ProxyHeader::read(&bytes), Err(error));
        }
    }
}
