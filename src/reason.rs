//! Why a response is not stored.

macro_rules! reasons {
    ($($(#[$doc:meta])* $reason:ident = $name:literal,)*) => {
        /// Why a request went past the cache, or its response was not stored.
        ///
        /// Its name is the `detail` of `Cache-Status`, and the label of a counter.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason {
            $($(#[$doc])* $reason,)*
        }

        impl Reason {
            pub(crate) const ALL: &[Self] = &[$(Self::$reason),*];

            /// A fixed name, for logs and metric labels.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$reason => $name,)*
                }
            }

            /// The `Cache-Status` of a miss whose response is not stored.
            pub(crate) fn miss_status(self) -> http::HeaderValue {
                match self {
                    $(Self::$reason => const {
                        let status = concat!("cluster-cache; fwd=uri-miss; detail=", $name);
                        http::HeaderValue::from_static(status)
                    },)*
                }
            }

            /// The `Cache-Status` of a request that went past the cache.
            #[inline]
            pub(crate) fn bypass_status(self) -> http::HeaderValue {
                match self {
                    $(Self::$reason => const {
                        let status = concat!("cluster-cache; fwd=bypass; detail=", $name);
                        http::HeaderValue::from_static(status)
                    },)*
                }
            }
        }
    };
}

reasons! {
    /// The HTTP or gRPC method is not one that is cached.
    Method = "method",
    /// The request forbids caching, has a body, or asks for an upgrade.
    Request = "request",
    /// The request has credentials that the key does not cover.
    Credentials = "credentials",
    /// The key function declined the request.
    Key = "key",
    /// The request, its key, its range or its response is past a limit.
    TooLarge = "too-large",
    /// A recent result for the key could not be shared.
    Uncacheable = "uncacheable",
    /// A `bypass_if` predicate, or the response's `DoNotCache`, said not to.
    Declined = "declined",
    /// The response says `no-store`.
    NoStore = "no-store",
    /// The response says `private`.
    Private = "private",
    /// The response sets a cookie.
    SetCookie = "set-cookie",
    /// The response varies on something that the cache cannot see.
    Vary = "vary",
    /// Responses with this status are not stored, or only with a lifetime of their own.
    Status = "status",
    /// The response has no lifetime, and no TTL applies to it.
    NoLifetime = "no-lifetime",
    /// The response's `Cache-Control` does not parse.
    Malformed = "malformed",
    /// The response is a stream of events.
    Stream = "stream",
    /// A removal overtook the load.
    Overtaken = "overtaken",
    /// Slow readers held the memory that the body needed.
    Memory = "memory",
    /// The load failed, or its body ended in an error.
    Failed = "failed",
    /// Everyone who asked had left before the response was known to be complete and shareable.
    Abandoned = "abandoned",
    /// The response did not reach the companion layer with its extensions.
    Unseen = "unseen",
    /// The client followed a redirect inside the cache, which cannot see how long that holds.
    Redirected = "redirected",
}

impl Reason {
    /// Those for which a request goes straight to the service.
    pub(crate) const BYPASSES: &[Self] = Self::ALL.split_at(Self::Declined as usize + 1).0;
}
