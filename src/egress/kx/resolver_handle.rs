//! Connects hickory's validator to the configured resolver.

use std::pin::Pin;

use futures_util::stream::{self, Stream};
use hickory_net::NetError;
use hickory_net::runtime::TokioRuntimeProvider;
use hickory_net::xfer::DnsHandle;
use hickory_proto::op::{DnsRequest, DnsResponse, Edns, Message, Query, ResponseCode};
use hickory_proto::rr::{DNSClass, RData};

use crate::proxy::UpstreamError;
use crate::upstream::dns_client::DnsClient;
use crate::wire::{Frames, Header, Type};

/// Sends hickory's questions through a [`DnsClient`].
#[derive(Clone)]
pub(super) struct ResolverHandle(pub(super) DnsClient);

impl ResolverHandle {
    /// Asks for records with their signatures, and prepares the reply for validation.
    pub(super) async fn ask(&self, query: Query) -> Result<DnsResponse, NetError> {
        let mut request = Message::query();
        request.add_query(query);
        request.edns.get_or_insert_with(Edns::new).enable_dnssec();
        request.metadata.recursion_desired = true;
        // CD gets even the records that the resolver finds bogus, so the proxy can say what is wrong.
        request.metadata.checking_disabled = true;
        let bytes = request.to_vec()?;
        let mut frames = Frames::default();
        frames.copy(Header::read(&bytes).unwrap_or_default(), &bytes);

        let reply = self.0.ask(&frames, |reply| Ok(Message::from_vec(reply.as_bytes()))).await;
        let mut reply = reply.map_err(|error: UpstreamError| format!("the resolver {error}"))??;
        if !matches!(reply.response_code, ResponseCode::NoError | ResponseCode::NXDomain) {
            return Err(format!("the resolver answers {}", reply.response_code).into());
        }
        reply.additionals.clear();
        // hickory leaves other classes out of what a signature covers.
        if reply.all_sections().any(|record| record.dns_class != DNSClass::IN) {
            return Err("the resolver sent a record of another class".into());
        }
        // A signature covers the exchanger in lower case (RFC 4034 section 6.2), and hickory
        // does not know the type.
        for record in &mut reply.answers {
            if let RData::Unknown { code, rdata } = &mut record.data
                && u16::from(*code) == Type::KX.0
            {
                rdata.anything.iter_mut().skip(2).for_each(u8::make_ascii_lowercase);
            }
        }
        Ok(DnsResponse::from_message(reply)?)
    }
}

impl DnsHandle for ResolverHandle {
    type Response = Pin<Box<dyn Stream<Item = Result<DnsResponse, NetError>> + Send>>;
    type Runtime = TokioRuntimeProvider;

    fn send(&self, request: DnsRequest) -> Self::Response {
        let this = self.clone();
        let query = request.queries.first().cloned();
        Box::pin(stream::once(async move { this.ask(query.ok_or("there is no question")?).await }))
    }
}
