//! A response's head, as it is stored and as it crosses the wire.

use std::sync::Arc;

use bytes::{BufMut, Bytes};
use http::{Extensions, HeaderMap, HeaderValue, StatusCode, header};

use super::{
    rules::{freshness::Terms, vary::Selection},
    slices::layout::Slices,
};
use crate::{
    codec::{Malformed, Put, Reader, detach_headers, headers_len, headers_weight},
    entry::{Provenance, Share},
    exchange::add_status,
    time::Tick,
};

/// Opens every encoded head and query: the policy, and its format's version.
pub(super) const FORMAT: [u8; 2] = [b'H', 1];
/// Opens a head whose body is in slices. The first release, which would serve it with no body, does
/// not read it.
const SLICED: [u8; 2] = [b'S', 1];

#[derive(Clone, Debug)]
pub struct Head {
    pub(super) common: Arc<Common>,
    /// What only the caller whose request ran may see.
    pub(super) own: Option<Arc<Own>>,
}

#[derive(Debug)]
pub(super) struct Common {
    pub(super) status: StatusCode,
    /// Ready for a hit: they end with an `Age` to overwrite and this cache's `Cache-Status`, so a
    /// hit clones the map and never grows it.
    pub(super) headers: HeaderMap,
    pub(super) terms: Terms,
    pub(super) selection: Selection,
    /// The digest of the rule that it was stored under. See `route.rs`.
    pub(super) stamp: u64,
    /// Present if the entry has no body of its own.
    pub(super) slices: Option<Slices>,
    /// The entry is itself a slice. That never changes, so it is never stale.
    pub(super) is_slice: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Own {
    /// The headers as they came, if the common ones lack some.
    pub(super) headers: Option<HeaderMap>,
    pub(super) extensions: Extensions,
    /// The request kept its ranges and conditions.
    pub(super) went_as_it_came: bool,
}

impl Common {
    pub(super) fn new(
        status: StatusCode,
        mut headers: HeaderMap,
        terms: Terms,
        selection: Selection,
        stamp: u64,
    ) -> Self {
        headers.insert(header::AGE, HeaderValue::from_static("0"));
        add_status(&mut headers, Provenance::default().status(Share::Store));
        Self { status, headers, terms, selection, stamp, slices: None, is_slice: false }
    }

    /// The headers without what [`Self::new`] added.
    pub(super) fn origin_headers(&self) -> HeaderMap {
        let mut headers = self.headers.clone();
        let mut upstream: Vec<_> = headers.get_all(header::CACHE_STATUS).iter().cloned().collect();
        upstream.pop();
        headers.remove(header::AGE);
        headers.remove(header::CACHE_STATUS);
        upstream.into_iter().for_each(|status| add_status(&mut headers, status));
        headers
    }
}

impl Head {
    pub(super) fn for_others(&self) -> Self {
        Self { common: self.common.clone(), own: None }
    }

    pub(super) fn for_store(&self) -> (Self, usize) {
        let Common { status, ref headers, terms, ref selection, stamp, slices, is_slice } =
            *self.common;
        let (headers, selection) = (detach_headers(headers), selection.clone());
        let weight = size_of::<Common>() + headers_weight(&headers) + selection.weight();
        (
            Self {
                common: Arc::new(Common {
                    status,
                    headers,
                    terms,
                    selection,
                    stamp,
                    slices,
                    is_slice,
                }),
                own: None,
            },
            weight,
        )
    }

    pub(super) fn encode(&self, base: Tick) -> Bytes {
        let Common { status, headers, terms, selection, stamp, slices, is_slice } = &*self.common;
        let own = self.own.as_ref().and_then(|own| own.headers.as_ref());
        let mut out = Vec::with_capacity(32 + headers_len(headers) + 9 * headers.len());
        if let Some(slices) = slices {
            out.put_slice(&SLICED);
            slices.encode(&mut out);
        }
        out.put_slice(&FORMAT);
        out.put_u16(status.as_u16());
        out.put_i64(terms.born.offset_from(base));
        let Terms { for_cookies, for_authorized, single_use, never_stale, .. } = *terms;
        out.put_flags([
            for_cookies,
            for_authorized,
            single_use,
            never_stale,
            own.is_some(),
            *is_slice,
        ]);
        out.put_headers(headers);
        put_selection(&mut out, selection);
        own.into_iter().for_each(|headers| out.put_headers(headers));
        if *stamp != 0 {
            out.put_u64(*stamp);
        }
        out.into()
    }

    pub(super) fn decode(bytes: Bytes, base: Tick) -> Result<Self, Malformed> {
        let mut input = Reader(bytes);
        let is_sliced = input.0.starts_with(&SLICED);
        let slices = is_sliced
            .then(|| input.expect(&SLICED).and_then(|()| Slices::decode(&mut input)))
            .transpose()?;
        input.expect(&FORMAT)?;
        let status = StatusCode::from_u16(input.u16()?).map_err(|_| Malformed("status"))?;
        let born = Tick::from_offset(input.i64()?, base);
        let [for_cookies, for_authorized, single_use, never_stale, has_own, is_slice] =
            input.flags()?;
        let terms = Terms { born, for_cookies, for_authorized, single_use, never_stale };
        let headers = input.headers()?;
        let selection = read_selection(&mut input)?;
        let own = has_own.then(|| input.headers()).transpose()?;
        let own = own.map(|headers| Arc::new(Own { headers: Some(headers), ..Own::default() }));
        let stamp = input.u64().unwrap_or(0);
        Ok(Self {
            common: Arc::new(Common { status, headers, terms, selection, stamp, slices, is_slice }),
            own,
        })
    }
}

/// What tells a variant from the others in the shared store.
pub(super) fn name_of(selection: &Selection) -> Bytes {
    let mut out = Vec::new();
    put_selection(&mut out, selection);
    out.into()
}

pub(super) fn read_selection(input: &mut Reader) -> Result<Selection, Malformed> {
    Ok(Selection(input.list(|input| {
        let (name, [present], value) = (input.header_name()?, input.flags()?, input.blob()?);
        Ok((name, present.then(|| Bytes::copy_from_slice(&value))))
    })?))
}

fn put_selection(out: &mut Vec<u8>, selection: &Selection) {
    out.put_list(selection.0.iter(), |out, (name, value)| {
        out.put_blob(name.as_ref());
        out.put_flags([value.is_some()]);
        out.put_blob(value.as_deref().unwrap_or_default());
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{headers, unhex};

    /// Stored in Redis and sent to peers, so these bytes must stay readable for good.
    #[test]
    fn version_1_is_byte_exact() {
        let born = Tick::from_offset(-1, Tick::ZERO);
        let terms = Terms {
            born,
            for_cookies: true,
            for_authorized: false,
            single_use: false,
            never_stale: true,
        };
        let selection = Selection(vec![("v".parse().unwrap(), Some("1,".into()))]);
        let common = Common {
            status: StatusCode::OK,
            headers: headers("a: 1\na: 2"),
            terms,
            selection,
            stamp: 0,
            slices: None,
            is_slice: false,
        };
        let own = Own { headers: Some(headers("b: 3")), ..Own::default() };
        let head = Head { common: common.into(), own: Some(own.into()) };
        let bytes = unhex(
            "4801 00c8 ffffffffffffffff 19 \
             00000002 00000001 61 00 00000001 31 00000001 61 00 00000001 32 \
             00000001 00000001 76 01 00000002 312c \
             00000001 00000001 62 00 00000001 33",
        );
        assert_eq!(head.encode(Tick::ZERO), bytes);
        let sliced = Bytes::from(
            [unhex("5301 0000000000000009 00000004 0000000000000007"), bytes.clone()].concat(),
        );
        let decoded = Head::decode(sliced.clone(), Tick::ZERO).unwrap();
        assert_eq!(
            (decoded.common.slices.unwrap().length, decoded.encode(Tick::ZERO)),
            (9, sliced)
        );
        let stamped = Bytes::from([&bytes[..], &7_u64.to_be_bytes()].concat());
        let decoded = Head::decode(stamped.clone(), Tick::ZERO).unwrap();
        assert_eq!((decoded.common.stamp, decoded.encode(Tick::ZERO)), (7, stamped));
        assert_eq!(
            format!("{:?}", Head::decode(bytes.into(), Tick::ZERO).unwrap()),
            format!("{head:?}")
        );
    }
}
