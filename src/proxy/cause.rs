//! The name of each kind of failure, and what to do about it.

/// The `cause` of a log line and of a counter. Users rely on these names.
///
/// The manual's table of causes is made from each variant's comment and its [`Cause::cure`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[cfg_attr(test, derive(strum::EnumMessage))]
#[strum(serialize_all = "snake_case")]
pub enum Cause {
    /// The message is not a request. It gets no reply.
    NotARequest,
    /// The proxy cannot parse the message, or the server cannot and says so without a signature. A
    /// server that knows no TSIG says that of every signed request.
    Malformed,
    /// A TKEY query has an EDNS version other than 0. The client got BADVERS.
    EdnsVersion,
    /// The proxy holds no key of this name. The names must match, not only the secrets.
    UnknownKey,
    /// The key has expired.
    ExpiredKey,
    /// The key was valid once. The detail says how it ended.
    RemovedKey,
    /// `keys revoke` has stopped the key. For a key of the server's, a request need only name it.
    RevokedKey,
    /// The client used another algorithm than the key's. hmac-md5 needs `keys.allow_md5`.
    WrongAlgorithm,
    /// The MAC is longer than its hash, or shorter than RFC 8945 allows.
    BadMacSize,
    /// The MAC does not verify. `check` warns if a secret looks base64-encoded twice.
    WrongSecret,
    /// The request's time is too far from the proxy's. The detail gives the difference.
    ClockSkew,
    /// The request was signed earlier than the same key's last.
    TimeWentBack,
    /// The MAC is shorter than the key's minimum.
    TruncatedMac,
    /// The proxy does not have this SIG(0) key. The detail gives its algorithm and tag.
    UnknownSigner,
    /// The SIG(0) does not verify.
    WrongSignature,
    /// The request has no signature, and nothing allows it from this address.
    Unsigned,
    /// No grant gives this client the right that it needs.
    NoGrant,
    /// The client is outside the grant's `from`.
    AddressNotGranted,
    /// No grant covers the zone.
    ZoneNotGranted,
    /// No grant covers a name in the update. The detail names it.
    NameNotGranted,
    /// No grant covers a type in the update. The detail names it.
    TypeNotGranted,
    /// A PTR or SRV record that the update would add or remove points outside `targets`.
    TargetNotGranted,
    /// A grant would cover the request, but only over TLS.
    TlsRequired,
    /// A TLS handshake failed, took over 5 s, or was over `limits.handshake_rate`.
    TlsHandshake,
    /// The client showed no certificate of `tls.client_ca_file`, or it rejected the proxy's.
    TlsCertificate,
    /// The TLS connection does not meet RFC 9103's terms for a transfer.
    TlsTransfer,
    /// The sender to a port for load balancers is not listed as one.
    ProxyUntrusted,
    /// The PROXYv2 header is missing, cut short, too long or of an unknown kind.
    ProxyHeader,
    /// The answer is not from the server's zones, and the client may not recurse.
    Recursion,
    /// The server has not shown that it rejects a bad TSIG.
    PassthroughSuspended,
    /// The server rejected a signature that the proxy could not verify.
    PassedOnRejected,
    /// The proxy passed a signed update, transfer or NOTIFY on, and the server refused it. The detail has the
    /// server's result. A prerequisite that does not hold is no refusal.
    ServerRefused,
    /// The same, for a request without a signature. On the internet, strangers ask for transfers all day.
    ServerRefusedUnsigned,
    /// The server answered an update, a transfer or a NOTIFY with SERVFAIL.
    ServerFailed,
    /// The proxy has no key with which to sign its reply to a TKEY query under SIG(0).
    NoServerKey,
    /// The TKEY mode is unknown or off.
    TkeyMode,
    /// The algorithm in the TKEY query is unknown or off.
    TkeyAlgorithm,
    /// The proxy cannot accept the times in the TKEY query.
    TkeyTime,
    /// The key material in the TKEY query is missing or unusable.
    TkeyMaterial,
    /// The name in the TKEY query is taken, or is not that of a key that the client may delete.
    TkeyName,
    /// The proxy does not have this GSS context. It has restarted, or the client has moved between
    /// replicas.
    UnknownContext,
    /// The Kerberos ticket is for a principal that is not in the keytab. The detail names it.
    GssService,
    /// The service's Kerberos key has changed.
    GssKeyVersion,
    /// The client's ticket has expired. A Kerberos client with a wrong clock can also cause
    /// `clock_skew`.
    GssTicketExpired,
    /// The Kerberos library refused the client for another reason.
    GssToken,
    /// In a delegation, the host's KX record is not signed.
    KxUnsigned,
    /// In a delegation, the host's KX record does not validate.
    KxBogus,
    /// In a delegation, the host's KX record could not be looked up.
    KxLookup,
    /// In a delegation, no KX record of the host names the gateway.
    KxNotNamed,
    /// A negotiated key has asked for another, under a grant with `renewable = false`.
    NotRenewable,
    /// The body of a request to the exchange is faulty.
    ExchangeBody,
    /// What a workload has sent to the exchange is no JWT with an asymmetric signature.
    TokenMalformed,
    /// The token's `iss` is not the `url` of any `[[issuer]]`.
    TokenIssuer,
    /// No key of the issuer's verifies the token.
    TokenSignature,
    /// The token is for another audience.
    TokenAudience,
    /// The token has expired, or is not valid yet.
    TokenTime,
    /// The proxy has not been able to fetch the issuer's keys since it started.
    IssuerUnreachable,
    /// There is no room for another negotiated key.
    TableFull,
    /// The client is over a limit on requests a second.
    RateLimited,
    /// An update came again, perhaps to another address or server. Or a request that was refused as
    /// `tls_required` came again over TLS.
    Replay,
    /// The store is down or full. No key can be negotiated or deleted, or the replica cannot ask
    /// for a key that it does not know.
    Store,
    /// The proxy lacks the upstream key. An API key's grant names one that has been removed, or the key is in
    /// a part of `named.conf` that cannot be read.
    UpstreamKeyGone,
    /// The server authorizes and does not know this identity, and the proxy has no key to send the
    /// request under.
    NoUpstreamKey,
    /// A request or a single record leaves no room for a signature.
    TooLarge,
    /// The proxy has reached one of its bounds.
    Overloaded,
    /// Before its reply ended, the client closed the connection, stopped reading, or was
    /// disconnected to make room.
    ClientGone,
    /// The server is up but dropped the request. The client got no answer.
    Unanswered,
    /// In place, the host's firewall drops the proxy's traffic with the server for this client,
    /// which got no answer.
    PathBlocked,
    /// The server did not answer in time.
    UpstreamTimeout,
    /// The server is down, or its name has no address. Service resumes when the server does.
    UpstreamUnreachable,
    /// The proxy's own probe came back to it.
    UpstreamLoop,
    /// The server's reply is unusable.
    UpstreamBadReply,
    /// The proxy and the server differ on the upstream key's name, algorithm or secret.
    UpstreamRejectsKey,
    /// The server's time is too far from the proxy's.
    UpstreamClockSkew,
    /// The signature on the server's reply does not verify.
    UpstreamBadSignature,
    /// The server does not sign its replies. With NOTAUTH, this is how PowerDNS rejects a key.
    UpstreamUnsigned,
    /// The client of an egress entry is not in `from`, signs with another key than `local_key`, or sends a TKEY query.
    EgressRefused,
    /// The proxy could not find the remote server or get a key for it. The detail gives each
    /// address's error.
    EgressNoKey,
    /// An egress entry's remote server is down or did not answer in time.
    EgressUnreachable,
    /// The remote server rejects the entry's key.
    EgressRejectsKey,
    /// The remote server's time is too far from the proxy's.
    EgressClockSkew,
    /// The remote server's reply is unusable.
    EgressBadReply,
    /// TLS with the remote server failed. The detail says why, such as a certificate for another
    /// name.
    EgressTls,
}

impl Cause {
    /// What an operator would try first.
    #[rustfmt::skip]
    pub fn cure(self) -> &'static str {
        match self {
            Self::NotARequest => "Something sends replies or junk to this port. Look at the client's address.",
            Self::Malformed => "Capture the client's message, as it is not valid DNS.",
            Self::EdnsVersion => "Have the client use EDNS version 0.",
            Self::UnknownKey => "Give the client and the proxy a key of the same name.",
            Self::ExpiredKey => "Have the client negotiate again, or make it a new key.",
            Self::RemovedKey => "Have the client negotiate again, or make it a new key.",
            Self::RevokedKey => "Look at the client's address. Give a client of yours a new key, or run tsig-proxy keys restore.",
            Self::WrongAlgorithm => "Set the key's algorithm in the client. Several clients default to hmac-md5.",
            Self::BadMacSize => "Have the client send its whole MAC.",
            Self::WrongSecret => "Copy the secret to the client again, and check that nothing on the path rewrites messages.",
            Self::ClockSkew => "Set the client's clock, or the proxy's.",
            Self::TimeWentBack => "Give each client a key of its own, or turn tsig.monotonic_time off.",
            Self::TruncatedMac => "Have the client send its whole MAC, or declare the key as hmac-sha256-128 or the like.",
            Self::UnknownSigner => "Add the client's public key to keys.public_files.",
            Self::WrongSignature => "Check that the client's private key belongs to the one in keys.public_files.",
            Self::Unsigned => "Have the client sign, or list its address under [unsigned].",
            Self::NoGrant => "Give the identity a grant that allows this operation.",
            Self::AddressNotGranted => "Add the client's address to the grant's from.",
            Self::ZoneNotGranted => "Add the zone to the grant's zones.",
            Self::NameNotGranted => "Add the name to the grant's names, or take it out of except_names.",
            Self::TypeNotGranted => "Add the type to the grant's types, or take it out of except_types.",
            Self::TargetNotGranted => "Add the record's target to the grant's targets.",
            Self::TlsRequired => "Have the client use TLS, as the grant has require_tls.",
            Self::TlsHandshake => "Check that the client speaks TLS to this port.",
            Self::TlsCertificate => "Check that each side trusts the other's certificate.",
            Self::TlsTransfer => "Have the client use TLS 1.3 and the ALPN token dot.",
            Self::ProxyUntrusted => "Add the load balancer's address to proxy_protocol.from.",
            Self::ProxyHeader => "Have the load balancer send PROXYv2 to this port.",
            Self::Recursion => "List the client in unsigned.recursion, or give it a grant that allows recursion.",
            Self::PassthroughSuspended => "Run tsig-proxy doctor, which shows whether the server checks signatures.",
            Self::PassedOnRejected => "Compare the client's key with the server's, as the proxy does not hold it.",
            Self::ServerRefused => "Read the server's log. Its rules for the zone must allow the key that it sees, which may be the upstream key.",
            Self::ServerRefusedUnsigned => "If the client is yours, have it sign, or add its address to the server's rules for the zone.",
            Self::ServerFailed => "Read the server's log. It may be unable to write the zone's journal, or to reach the zone's primary.",
            Self::NoServerKey => "Set sig0.key_file.",
            Self::TkeyMode => "Have the client use a mode of tkey.modes.",
            Self::TkeyAlgorithm => "Have the client ask for an algorithm such as hmac-sha256.",
            Self::TkeyTime => "Check the client's clock, and the times that it asks for.",
            Self::TkeyMaterial => "Check the KEY record and the key data that the client sends.",
            Self::TkeyName => "Have the client use another key name.",
            Self::UnknownContext => "Have the client negotiate again, and keep it with one replica.",
            Self::GssService => "Compare the keytab's principals with the server that the zone's SOA names.",
            Self::GssKeyVersion => "Export the keytab again, or have the client get a new ticket.",
            Self::GssTicketExpired => "Have the client get a new ticket.",
            Self::GssToken => "Look up the Kerberos library's message, which the detail gives.",
            Self::KxUnsigned => "Sign the zone that holds the host's KX record.",
            Self::KxBogus => "Run tsig-proxy kx for the host, and check the trust anchor.",
            Self::KxLookup => "Run tsig-proxy kx for the host, and check kx.resolver.",
            Self::KxNotNamed => "Name the gateway in a KX record of the host.",
            Self::NotRenewable => "Have the client negotiate each key with its first credential.",
            Self::ExchangeBody => "Correct the field that the reply names.",
            Self::TokenMalformed => "Send the workload's own token as the bearer, and not an admin token.",
            Self::TokenIssuer => "Make the issuer's url the very text of the token's iss.",
            Self::TokenSignature => "Check where the issuer's keys come from. A jwks_file must follow the issuer's rotations.",
            Self::TokenAudience => "Have the workload ask for a token with the issuer's audience.",
            Self::TokenTime => "Have the workload read its token again, and check the clocks.",
            Self::IssuerUnreachable => "Check the issuer's url, ca_file and token_file. The proxy's log has the error.",
            Self::TableFull => "Delete negotiated keys, or raise limits.negotiated_keys.",
            Self::RateLimited => "Slow the client down, or raise the limit that the detail names.",
            Self::Replay => "A few are ordinary retransmissions. If there are many, look at who sends them.",
            Self::Store => "Bring the store back, or make room in it.",
            Self::UpstreamKeyGone => "Put the upstream key back where the proxy can read it, or make the API key again.",
            Self::NoUpstreamKey => "Set upstream.key, or give the grant an upstream_key.",
            Self::TooLarge => "Send the request in smaller parts.",
            Self::Overloaded => "Find the client that sends most, or raise the limit that the detail names.",
            Self::ClientGone => "Check the client's timeout.",
            Self::Unanswered => "Look at the server's rate-limit and blackhole.",
            Self::PathBlocked => "Accept all loopback traffic before any rule that drops, as with `iif lo accept` or `iptables -I INPUT -i lo -j ACCEPT`.",
            Self::UpstreamTimeout => "Check that the server runs and keeps up.",
            Self::UpstreamUnreachable => "Check that the server runs, and listens at upstream.address.",
            Self::UpstreamLoop => "Point upstream.address at the server, not at the proxy.",
            Self::UpstreamBadReply => "Capture the server's reply, as the proxy cannot use it.",
            Self::UpstreamRejectsKey => "Give the server the same upstream key as the proxy.",
            Self::UpstreamClockSkew => "Set the server's clock, or the proxy's.",
            Self::UpstreamBadSignature => "Give the server the same upstream key as the proxy.",
            Self::UpstreamUnsigned => "Give the server the upstream key or, if it has no TSIG, leave upstream.key unset.",
            Self::EgressRefused => "Have the client send from an address in the entry's from, unsigned or under its local_key.",
            Self::EgressNoKey => "Check the remote server's address, and the entry's credential.",
            Self::EgressUnreachable => "Check that the remote server runs and can be reached.",
            Self::EgressRejectsKey => "Give the remote server the entry's key.",
            Self::EgressClockSkew => "Set the remote server's clock, or the proxy's.",
            Self::EgressBadReply => "Capture the remote server's reply, as the proxy cannot use it.",
            Self::EgressTls => "Check the entry's ca_file and server_name.",
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{env, fs};

    use strum::{EnumMessage, VariantArray};

    use super::Cause;

    const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/operations.md");
    const TABLE_HEAD: &str = "| cause | meaning | what to try first |\n|---|---|---|\n";

    fn row(&cause: &Cause) -> String {
        let name: &str = cause.into();
        let comment = cause.get_documentation().unwrap_or_else(|| panic!("{name} has no comment"));
        let meaning = comment.trim().replace('\n', " ");
        format!("| `{name}` | {meaning} | {} |\n", cause.cure())
    }

    #[test]
    fn the_manual_has_the_table_of_causes() {
        let page = fs::read_to_string(PAGE).unwrap();
        let (before, rest) = page.split_once(TABLE_HEAD).unwrap();
        let (_, after) = rest.split_once("\n\n").unwrap();
        let rows: String = Cause::VARIANTS.iter().map(row).collect();
        let expected = format!("{before}{TABLE_HEAD}{rows}\n{after}");
        if env::var_os("UPDATE_MANUAL").is_some() {
            fs::write(PAGE, expected).unwrap();
        } else {
            assert!(page == expected, "run: UPDATE_MANUAL=1 cargo test --lib table_of_causes");
        }
    }
}
