//! The floor: the same bytes, rendered beforehand, written to a socket.

use std::{
    io::{self, Write},
    net::{Shutdown, TcpStream, UdpSocket},
    thread,
};

use anyhow::Result;

use crate::{
    PATIENCE,
    responder::{ADDRESS, Transport},
    wave::Sample,
};

/// Unanswered datagrams. Without a limit the responder's buffer overflows.
const WINDOW: usize = 64;

pub(crate) enum Floor {
    Stream(TcpStream, Vec<u8>),
    Datagrams(UdpSocket, Vec<Vec<u8>>),
}

impl Floor {
    pub(crate) fn new(sample: &Sample, size: usize, transport: Transport) -> Result<Self> {
        let messages = Vec::from_iter((0..size).map(|client| sample.addressed_to(client)));
        if transport == Transport::Udp {
            let socket = UdpSocket::bind((ADDRESS.ip(), 0))?;
            socket.connect(ADDRESS)?;
            socket.set_read_timeout(Some(PATIENCE))?;
            return Ok(Self::Datagrams(socket, messages));
        }
        let stream = TcpStream::connect(ADDRESS)?;
        stream.set_nodelay(true)?;
        let mut answers = io::BufReader::with_capacity(256 << 10, stream.try_clone()?);
        thread::spawn(move || io::copy(&mut answers, &mut io::sink()));
        Ok(Self::Stream(stream, messages.concat()))
    }

    pub(crate) fn send(&mut self) -> io::Result<()> {
        match self {
            Self::Stream(stream, bytes) => {
                bytes.chunks(64 << 10).try_for_each(|chunk| stream.write_all(chunk))
            }
            Self::Datagrams(socket, messages) => (0..messages.len() + WINDOW).try_for_each(|index| {
                if index >= WINDOW {
                    socket.recv(&mut [0; 1024])?;
                }
                messages.get(index).map_or(Ok(()), |message| socket.send(message).map(drop))
            }),
        }
    }
}

impl Drop for Floor {
    fn drop(&mut self) {
        if let Self::Stream(stream, _) = self {
            stream.shutdown(Shutdown::Both).ok();
        }
    }
}
