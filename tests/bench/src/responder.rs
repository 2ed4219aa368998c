//! Stands for the core and all clients behind it: answers every request with 200 and notes who got what.

use std::{
    io::Write,
    net::{Ipv4Addr, Shutdown, SocketAddr, SocketAddrV4, TcpListener, TcpStream, UdpSocket},
    sync::Arc,
    thread::{self, JoinHandle},
    time::Instant,
};

use anyhow::{Context, Result};
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;
use socket2::SockRef;

use crate::{
    PATIENCE,
    wave::{Cause, Wave},
    wire::{self, Frame},
};

/// Where the peer's configuration sends.
pub(crate) const ADDRESS: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 25070));

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Transport {
    Tcp,
    /// TCP is refused, or mcalert would use it for messages of this size (RFC 3261 18.1.1).
    Udp,
}

#[derive(Default)]
struct Shared {
    waves: Mutex<FxHashMap<Cause, Wave>>,
    completed: Condvar,
    /// The start of a request line, and the server that such requests are passed to.
    routes: Mutex<Vec<(String, SocketAddr)>>,
}

pub(crate) struct Responder {
    pub(crate) transport: Transport,
    shared: Arc<Shared>,
    socket: socket2::Socket,
    thread: Option<JoinHandle<()>>,
}

impl Responder {
    pub(crate) fn start(transport: Transport) -> Result<Self> {
        let (shared, busy) = (Arc::<Shared>::default(), || format!("cannot listen on {ADDRESS}"));
        let theirs = shared.clone();
        let (socket, thread) = match transport {
            Transport::Tcp => {
                let listener = TcpListener::bind(ADDRESS).with_context(busy)?;
                (listener.try_clone()?.into(), thread::spawn(move || theirs.accept(&listener)))
            }
            Transport::Udp => {
                let socket = UdpSocket::bind(ADDRESS).with_context(busy)?;
                SockRef::from(&socket).set_recv_buffer_size(4 << 20)?;
                (socket.try_clone()?.into(), thread::spawn(move || theirs.serve_datagrams(&socket)))
            }
        };
        Ok(Self { transport, shared, socket, thread: Some(thread) })
    }

    /// Passes MESSAGEs for a PSI to a server.
    pub(crate) fn route(&self, psi: &str, server: SocketAddr) {
        self.shared.routes.lock().push((format!("MESSAGE {psi} "), server));
    }

    pub(crate) fn expect(&self, wave: Wave) -> Cause {
        let cause = wave.cause;
        self.shared.waves.lock().insert(cause, wave);
        cause
    }

    /// Waits for the last recipient, and returns when it was reached.
    pub(crate) fn wait(&self, cause: Cause) -> Result<Instant> {
        let mut waves = self.shared.waves.lock();
        self.shared.completed.wait_while_for(&mut waves, |waves| waves[&cause].completed.is_none(), PATIENCE);
        let wave = &waves[&cause];
        wave.completed.map_or_else(|| wave.check().map(|()| Instant::now()), Ok)
    }

    /// Stops watching a wave, and checks it.
    pub(crate) fn close(&self, cause: Cause) -> Result<Wave> {
        let wave = self.forget(cause).context("the wave was not expected")?;
        wave.check().map(|()| wave)
    }

    pub(crate) fn forget(&self, cause: Cause) -> Option<Wave> {
        self.shared.waves.lock().remove(&cause)
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        // The thread ends at a closed listener or an empty datagram.
        match self.transport {
            Transport::Tcp => drop(self.socket.shutdown(Shutdown::Both)),
            Transport::Udp => drop(self.socket.send_to(&[], &ADDRESS.into())),
        }
        self.thread.take().map(JoinHandle::join);
    }
}

impl Shared {
    fn accept(self: Arc<Self>, listener: &TcpListener) {
        while let Ok((stream, _)) = listener.accept() {
            let this = self.clone();
            thread::spawn(move || this.serve_stream(stream));
        }
    }

    fn serve_stream(&self, stream: TcpStream) -> std::io::Result<()> {
        stream.set_nodelay(true)?;
        let back = Arc::new(Mutex::new(stream.try_clone()?));
        let (mut answers, mut onward, mut server) = (Vec::new(), Vec::new(), None);
        wire::read_frames(&stream, |frames| {
            let routes = self.routes.lock().clone();
            let route =
                |frame: &Frame| routes.iter().find(|(start, _)| frame.bytes.starts_with(start.as_bytes()));
            self.note(frames);
            for frame in frames {
                match route(frame) {
                    Some(&(_, address)) => {
                        server = server.take().or_else(|| pass_back(address, back.clone()).ok());
                        onward.extend_from_slice(frame.bytes);
                    }
                    None => frame.accept(&mut answers),
                }
            }
            // What cannot be written shows as a missing notice or answer.
            if let Some(server) = &mut server {
                server.write_all(&onward).ok();
            }
            back.lock().write_all(&answers).ok();
            answers.clear();
            onward.clear();
        });
        server.map_or(Ok(()), |server| server.shutdown(Shutdown::Both))
    }

    fn serve_datagrams(&self, socket: &UdpSocket) {
        let (mut buffer, mut answer) = (vec![0; 1 << 16], Vec::new());
        while let Ok((length, source)) = socket.recv_from(&mut buffer)
            && let Some(frame) = Frame::first(&buffer[..length])
        {
            self.note(&[frame]);
            answer.clear();
            frame.accept(&mut answer);
            socket.send_to(&answer, source).ok();
        }
    }

    fn note(&self, frames: &[Frame]) {
        let (at, mut waves) = (Instant::now(), self.waves.lock());
        if waves.is_empty() {
            return;
        }
        for frame in frames {
            if let Some(recipient) = frame.start_line().strip_prefix(b"MESSAGE sip:u").and_then(wire::number)
                && let Some(wave) = Cause::of(frame.body()).and_then(|cause| waves.get_mut(&cause))
                && wave.take(recipient, frame, at)
            {
                self.completed.notify_all();
            }
        }
    }
}

/// Connects to a server, and copies its responses to the connection that the requests came by.
fn pass_back(address: SocketAddr, back: Arc<Mutex<TcpStream>>) -> std::io::Result<TcpStream> {
    let server = TcpStream::connect(address)?;
    server.set_nodelay(true)?;
    let reader = server.try_clone()?;
    thread::spawn(move || {
        wire::read_frames(reader, |frames| {
            back.lock().write_all(&Vec::from_iter(frames.iter().map(|frame| frame.bytes)).concat()).ok();
        });
    });
    Ok(server)
}
