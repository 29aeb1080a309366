//! Proving knowledge of the secret without showing anything that could be used again.
//!
//! The caller first asks with a nonce, and is refused with a challenge. It asks again with a proof
//! over both, and only then does the member prove itself, so that a stranger who calls gets nothing
//! to guess secrets against.

use std::{collections::BTreeSet, time::Duration};

use hmac::{Hmac, Mac};
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::handshake::Hello;
use crate::{random, time::Tick};

pub(crate) const NONCE: HeaderName = HeaderName::from_static("cluster-cache-nonce");
pub(crate) const CHALLENGE: HeaderName = HeaderName::from_static("cluster-cache-challenge");
pub(crate) const PROOF: HeaderName = HeaderName::from_static("cluster-cache-proof");

const VALID_FOR: Duration = Duration::from_secs(10);

/// HMAC-SHA-256 over the parts, each after its length, in hexadecimal.
fn sign(key: &[u8], parts: &[&[u8]]) -> String {
    let add = |mac: Hmac<Sha256>, part: &&[u8]| {
        mac.chain_update((part.len() as u32).to_be_bytes()).chain_update(part)
    };
    let signed = Hmac::new_from_slice(key).map(|mac| parts.iter().fold(mac, add).finalize());
    signed.map(|signed| format!("{:x}", signed.into_bytes())).unwrap_or_default()
}

pub(crate) fn nonce() -> HeaderValue {
    header(format!("{:016x}{:016x}", random::id(), random::id()))
}

fn header(text: String) -> HeaderValue {
    text.try_into().unwrap_or(HeaderValue::from_static(""))
}

/// All that the two proofs of one link are about.
pub(crate) struct Transcript<'a> {
    pub(crate) caller: &'a Hello,
    pub(crate) nonce: &'a HeaderValue,
    pub(crate) challenge: &'a HeaderValue,
}

impl Transcript<'_> {
    pub(crate) fn callers_proof(&self, key: &[u8]) -> HeaderValue {
        self.proof(key, "caller", self.caller)
    }

    pub(crate) fn members_proof(&self, key: &[u8], member: &Hello) -> HeaderValue {
        self.proof(key, "member", member)
    }

    fn proof(
        &self,
        key: &[u8],
        role: &str,
        Hello { cluster, member, run, .. }: &Hello,
    ) -> HeaderValue {
        let [role, cluster, member] = [role, cluster, member].map(str::as_bytes);
        let [nonce, challenge] = [self.nonce, self.challenge].map(HeaderValue::as_bytes);
        header(sign(key, &[role, cluster, member, &run.to_be_bytes(), nonce, challenge]))
    }
}

/// Whether `expected` is among the proofs in `lines`, which a gateway may have joined with commas.
pub(crate) fn is_among<'a>(
    expected: &HeaderValue,
    lines: impl IntoIterator<Item = &'a HeaderValue>,
) -> bool {
    let proofs = lines.into_iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    proofs.fold(false, |found, proof| {
        found | bool::from(proof.trim_ascii().ct_eq(expected.as_bytes()))
    })
}

/// Makes challenges that need no memory until they are answered, and takes each only once.
pub(crate) struct Challenges {
    key: Vec<u8>,
    /// With the time at which each was made.
    used: Mutex<BTreeSet<(Tick, String)>>,
}

impl Challenges {
    pub(crate) fn new() -> Self {
        Self {
            key: (0..4).flat_map(|_| random::id().to_be_bytes()).collect(),
            used: Mutex::default(),
        }
    }

    pub(crate) fn make(&self, now: Tick) -> HeaderValue {
        let text = format!("{}.{:016x}", now.offset_from(Tick::ZERO), random::id());
        header(format!("{text}.{}", sign(&self.key, &[text.as_bytes()])))
    }

    /// Whether this node made `challenge` a moment ago, and has not taken it before.
    pub(crate) fn take(&self, challenge: &HeaderValue, now: Tick) -> bool {
        let made = || {
            let (text, checksum) = challenge.to_str().ok()?.rsplit_once('.')?;
            let is_ours = sign(&self.key, &[text.as_bytes()]).as_bytes().ct_eq(checksum.as_bytes());
            let made = Tick::from_offset(text.split('.').next()?.parse().ok()?, Tick::ZERO);
            (is_ours.into() && now.since(made) < VALID_FOR).then(|| (made, text.to_owned()))
        };
        let mut used = self.used.lock();
        used.retain(|(made, _)| now.since(*made) < VALID_FOR * 2);
        made().is_some_and(|challenge| used.insert(challenge))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::peer::handshake::Token;

    /// Released members check these, so they must not change.
    #[test]
    fn proofs_are_byte_exact() {
        let hello = Hello { cluster: "c".into(), member: "m".into(), run: 7, level: 2, log: None };
        let [nonce, challenge] = ["n", "x"].map(HeaderValue::from_static);
        let (transcript, token) = (
            Transcript { caller: &hello, nonce: &nonce, challenge: &challenge },
            Token::new(b"s").unwrap(),
        );
        assert_eq!(
            transcript.callers_proof(token.key()),
            "afc600d8372857da86d5787cce6b7801d3d3eb17994774e15af47f1d47663c30"
        );
        assert_eq!(
            transcript.members_proof(token.key(), &hello),
            "c680c86aad3199751399cead3783737f0d602d489ecfc45bb8f750b136713d54"
        );
    }

    #[test]
    fn a_challenge_is_taken_once_in_time_and_only_by_its_maker() {
        let (ours, theirs, now) = (Challenges::new(), Challenges::new(), Tick::ZERO);
        let (first, second) = (ours.make(now), ours.make(now));
        assert!(!theirs.take(&first, now) && ours.take(&first, now) && !ours.take(&first, now));
        assert!(!ours.take(&second, now.plus(VALID_FOR)));
        let postdated = header(format!("9{}", second.to_str().unwrap()));
        assert!(!ours.take(&postdated, now));
    }
}
