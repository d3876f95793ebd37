//! Which requests a full table gives up. Start at [`choose`].
//!
//! A table fills with requests that the server has dropped, as its `blackhole` and `rate-limit` do. The
//! oldest requests are not the ones to give up: a slow recursive query is older than most of a flood.

use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;

/// A group of requests pays alone if it has at least this part of all.
const LARGE_PART: usize = 8;

/// A request that could be given up.
pub(super) struct Unanswered {
    pub(super) place: u32,
    pub(super) client: IpAddr,
    pub(super) sent: Instant,
    /// Whether there is a reason to think that the server will never answer.
    pub(super) is_dropped: bool,
}

/// Returns the places of the oldest quarter of one group. That group is the requests that seem dropped,
/// or else those of the network that has the most, or else all.
pub(super) fn choose(mut requests: Vec<Unanswered>) -> Vec<u32> {
    let large = requests.len().div_ceil(LARGE_PART);
    if requests.iter().filter(|request| request.is_dropped).count() >= large {
        requests.retain(|request| request.is_dropped);
    } else {
        let mut counts = foldhash::HashMap::<_, usize>::default();
        for request in &requests {
            *counts.entry(network(request.client)).or_default() += 1;
        }
        if let Some((largest, count)) = counts.into_iter().max_by_key(|(_, count)| *count)
            && count >= large
        {
            requests.retain(|request| network(request.client) == largest);
        }
    }
    requests.sort_unstable_by_key(|request| request.sent);
    requests.iter().take(requests.len().div_ceil(4)).map(|request| request.place).collect()
}

fn network(client: IpAddr) -> IpNet {
    let client = client.to_canonical();
    IpNet::new_assert(client, if client.is_ipv4() { 16 } else { 32 }).trunc()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Ten old requests from one client, and then ninety of a flood.
    fn chosen(flood: impl Fn(u8) -> [u8; 4], is_dropped: bool) -> Vec<u32> {
        let start = Instant::now();
        let request = |number: u8| Unanswered {
            place: number.into(),
            client: if number < 10 { [192, 0, 2, 1] } else { flood(number) }.into(),
            sent: start + Duration::from_millis(number.into()),
            is_dropped: is_dropped && number >= 10,
        };
        choose((0..100).map(request).collect())
    }

    #[test]
    fn a_flood_pays_if_it_seems_dropped_or_comes_from_one_network() {
        let flood: Vec<_> = (10..33).collect();
        assert_eq!(chosen(|number| [number, 0, 0, 1], true), flood);
        assert_eq!(chosen(|number| [10, 0, number, 1], false), flood);
    }

    #[test]
    fn otherwise_the_oldest_go() {
        assert_eq!(chosen(|number| [number, 0, 0, 1], false), (0..25).collect::<Vec<_>>());
    }
}
