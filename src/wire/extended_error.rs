//! The EDNS option that says why a request failed (RFC 8914).

/// An Extended DNS Error.
pub struct ExtendedError {
    /// The INFO-CODE.
    pub code: u16,
    /// The EXTRA-TEXT, which is for people to read.
    pub text: String,
}

impl ExtendedError {
    pub const OTHER: u16 = 0;
    pub const PROHIBITED: u16 = 18;
    pub const NOT_SUPPORTED: u16 = 21;
    pub const NETWORK_ERROR: u16 = 23;

    const OPTION_CODE: u16 = 15;
    /// The longest text, which has room for a rule and a name of full length.
    const MAX_TEXT: usize = 384;

    /// The option, with as much of the text as fits in `room` octets. It is empty if not even the
    /// code fits, since the reason for an error is not worth a retry over TCP.
    pub fn to_option(&self, room: usize) -> Vec<u8> {
        let Some(room) = room.checked_sub(size_of::<[u16; 3]>()) else { return Vec::new() };
        let text = &self.text[..self.text.floor_char_boundary(room.min(Self::MAX_TEXT))];
        let fixed = [Self::OPTION_CODE, 2 + text.len() as u16, self.code].map(u16::to_be_bytes);
        [fixed.as_flattened(), text.as_bytes()].concat()
    }
}
