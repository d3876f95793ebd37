//! A record's data as a zone file has it. Start at [`write_data`].
//!
//! The text is always printable ASCII, whatever the data. hickory-proto is not used, as it prints the
//! octets of a TXT record with neither quotes nor escapes.

use std::fmt::Write;
use std::net::{Ipv4Addr, Ipv6Addr};

use data_encoding::{BASE64, HEXUPPER};

use super::{Class, Reader, Record, Type};

/// One field of a record's data. Those from `Strings` on take all that is left.
#[derive(Clone, Copy)]
enum DataField {
    U8,
    U16,
    U32,
    Ipv4,
    Ipv6,
    Name,
    String,
    /// Letters and digits after their length, without quotes.
    Tag,
    Strings,
    Text,
    Hex,
    Base64,
}

/// The fields of the types that clients commonly update.
fn fields(rtype: Type) -> Option<&'static [DataField]> {
    use DataField::*;
    Some(match rtype {
        Type::A => &[Ipv4],
        Type::AAAA => &[Ipv6],
        Type::NS | Type::CNAME | Type::PTR | Type::DNAME => &[Name],
        Type::SOA => &[Name, Name, U32, U32, U32, U32, U32],
        Type::HINFO => &[String, String],
        Type::MX | Type::KX | Type::AFSDB => &[U16, Name],
        Type::TXT | Type::SPF => &[Strings],
        Type::RP => &[Name, Name],
        Type::SRV => &[U16, U16, U16, Name],
        Type::NAPTR => &[U16, U16, String, String, String, Name],
        Type::DS | Type::CDS => &[U16, U8, U8, Hex],
        Type::KEY | Type::DNSKEY | Type::CDNSKEY => &[U16, U8, U8, Base64],
        Type::SSHFP => &[U8, U8, Hex],
        Type::TLSA | Type::SMIMEA => &[U8, U8, U8, Hex],
        Type::DHCID | Type::OPENPGPKEY => &[Base64],
        Type::URI => &[U16, U16, Text],
        Type::CAA => &[U8, Tag, Text],
        _ => return None,
    })
}

/// Appends the data of `record` to `out`, with a space before each field. Data of another type, or that does
/// not fit its type, gets the generic form of RFC 3597 section 5.
pub fn write_data(record: &Record<'_>, out: &mut String) {
    let start = out.len();
    if write_fields(record, out).is_none() {
        out.truncate(start);
        let data = record.expanded_rdata().unwrap_or_else(|_| record.rdata().rest().into());
        let _ = write!(out, " \\# {}", data.len());
        if !data.is_empty() {
            out.push(' ');
            HEXUPPER.encode_append(&data, out);
        }
    }
}

fn write_fields(record: &Record<'_>, out: &mut String) -> Option<()> {
    if !matches!(record.class, Class::IN | Class::NONE) {
        return None;
    }
    let mut data = record.rdata();
    for &field in fields(record.rtype)? {
        out.push(' ');
        write_field(field, &mut data, out)?;
    }
    data.rest().is_empty().then_some(())
}

fn write_field(field: DataField, data: &mut Reader<'_>, out: &mut String) -> Option<()> {
    match field {
        DataField::U8 => write!(out, "{}", data.u8().ok()?).ok()?,
        DataField::U16 => write!(out, "{}", data.u16().ok()?).ok()?,
        DataField::U32 => write!(out, "{}", data.u32().ok()?).ok()?,
        DataField::Ipv4 => write!(out, "{}", Ipv4Addr::from(data.array::<4>().ok()?)).ok()?,
        DataField::Ipv6 => write!(out, "{}", Ipv6Addr::from(data.array::<16>().ok()?)).ok()?,
        DataField::Name => write!(out, "{:#}", data.name().ok()?).ok()?,
        DataField::String => write_quoted(string(data)?, out),
        DataField::Tag => {
            let tag = string(data)?;
            if tag.is_empty() || !tag.iter().all(u8::is_ascii_alphanumeric) {
                return None;
            }
            out.extend(tag.iter().copied().map(char::from));
        }
        DataField::Strings => {
            write_quoted(string(data)?, out);
            while !data.rest().is_empty() {
                out.push(' ');
                write_quoted(string(data)?, out);
            }
        }
        DataField::Text => write_quoted(remainder(data).unwrap_or_default(), out),
        DataField::Hex => HEXUPPER.encode_append(remainder(data)?, out),
        DataField::Base64 => BASE64.encode_append(remainder(data)?, out),
    }
    Some(())
}

/// Reads a character-string (RFC 1035 section 3.3).
fn string<'a>(data: &mut Reader<'a>) -> Option<&'a [u8]> {
    let len = data.u8().ok()?;
    data.take(len.into()).ok()
}

/// Reads all that is left, unless that is nothing.
fn remainder<'a>(data: &mut Reader<'a>) -> Option<&'a [u8]> {
    data.take(data.rest().len()).ok().filter(|rest| !rest.is_empty())
}

/// A semicolon is escaped too, so that one can separate records.
fn write_quoted(octets: &[u8], out: &mut String) {
    out.push('"');
    for &octet in octets {
        if matches!(octet, b' '..=b'~') && !b"\"\\;".contains(&octet) {
            out.push(octet.into());
        } else {
            out.push('\\');
            out.extend([octet / 100, octet / 10 % 10, octet % 10].map(|it| char::from(b'0' + it)));
        }
    }
    out.push('"');
}
