//! The limit on open files, of which each client may need two: its own socket, and the origin's.

/// Raises the limit as far as it goes, and returns how many of the `wanted` clients it allows.
/// Some files are kept back, so that a full public port leaves the members and the probes working.
pub(crate) fn make_room(wanted: u32) -> u32 {
    let Ok(files) = rlimit::increase_nofile_limit(u64::MAX) else { return wanted };
    let clients = (files - (files / 4).min(1024)) / 2;
    let Some(clients) = u32::try_from(clients).ok().filter(|&clients| clients < wanted) else {
        return wanted;
    };
    tracing::warn!(
        files,
        clients,
        "the limit on open files allows fewer clients than --max-connections"
    );
    clients.max(1)
}
