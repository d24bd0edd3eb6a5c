//! Lets a blocking connection use a token and TLS, by relaying it through a thread.

use std::os::unix::net::UnixStream;
use std::time::Instant;

use anyhow::bail;
use mlcache_access::Dialer;

/// The result is as good as a connection to the server that has been let in.
pub fn connect(dialer: &Dialer, deadline: Instant) -> anyhow::Result<UnixStream> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let dialed =
        runtime.block_on(async { tokio::time::timeout_at(deadline.into(), dialer.dial()).await });
    let Ok(server) = dialed else {
        // Dropping the runtime would wait for a name lookup that hangs.
        runtime.shutdown_background();
        bail!("no answer in time");
    };
    let mut server = server?;
    let (near, far) = UnixStream::pair()?;
    far.set_nonblocking(true)?;
    // When either side ends or fails, the other is closed, which its user reports.
    std::thread::spawn(move || {
        runtime.block_on(async {
            let mut client = tokio::net::UnixStream::from_std(far)?;
            tokio::io::copy_bidirectional(&mut client, &mut server).await
        })
    });
    Ok(near)
}
