//! The requests that the system can make: to stop, and to reload.

use futures_util::{Stream, stream};

use super::CliError;

/// Listens from the moment of the call, so that a signal during start-up is not lost.
pub fn stop_requested() -> Result<impl Future<Output = ()>, CliError> {
    listen().map_err(failed)
}

#[cfg(unix)]
pub fn reloads_requested() -> Result<impl Stream<Item = ()>, CliError> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut hangup = signal(SignalKind::hangup()).map_err(failed)?;
    Ok(stream::poll_fn(move |context| hangup.poll_recv(context)))
}

/// Windows has no such signal: there, `--watch` does the job.
#[cfg(windows)]
pub fn reloads_requested() -> Result<impl Stream<Item = ()>, CliError> {
    Ok(stream::pending())
}

fn failed(error: std::io::Error) -> CliError {
    CliError::Failed(format!("cannot listen for signals: {error}"))
}

#[cfg(unix)]
fn listen() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(windows)]
fn listen() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close, ctrl_shutdown};
    let (mut interrupt, mut pause, mut close, mut shutdown) =
        (ctrl_c()?, ctrl_break()?, ctrl_close()?, ctrl_shutdown()?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = pause.recv() => {}
            _ = close.recv() => {}
            _ = shutdown.recv() => {}
        }
    })
}
