//! Standard input, standard output and signals, for the commands that keep running.

use std::{
    fmt::Display,
    io::{self, BufRead, Read, Write},
};

use nix::sys::signal::{SigSet, Signal};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};

const MAX_LINE_BYTES: u64 = 1 << 20;

/// Prints a line. A reader that has gone away is no reason to panic.
pub(crate) fn say(line: impl Display) {
    let _ = writeln!(io::stdout().lock(), "{line}");
}

/// The lines of standard input that are neither blank nor a `#` comment.
pub(crate) fn lines() -> mpsc::Receiver<String> {
    let (sender, receiver) = mpsc::channel(16);
    // Not tokio's reader, which would hold up the end of the process until the next line.
    std::thread::spawn(move || {
        // In a shell's background the read then fails, instead of stopping the whole process.
        let _ = SigSet::from(Signal::SIGTTIN).thread_block();
        let (mut input, mut bytes) = (io::stdin().lock(), Vec::new());
        while input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes).is_ok_and(|length| length > 0)
        {
            if bytes.len() as u64 == MAX_LINE_BYTES && !bytes.ends_with(b"\n") {
                eprintln!("a line longer than {MAX_LINE_BYTES} bytes was skipped");
                let _ = input.skip_until(b'\n');
                bytes.clear();
            }
            let line = String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').trim().to_owned();
            bytes.clear();
            if !line.is_empty() && !line.starts_with('#') && sender.blocking_send(line).is_err() {
                break;
            }
        }
    });
    receiver
}

/// Ends at SIGINT or SIGTERM. Signals count from this call on, not from the first poll.
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
