//! A plain socket to a server, for bytes that no SIP stack would send.

use std::{net::SocketAddr, sync::Arc};

use mcalert_sip::{Message, Request, Response, Transport};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
    time::timeout,
};

use crate::{patience, schemas::Emitted};

enum Socket {
    Udp(UdpSocket),
    Tcp(TcpStream),
}

pub struct Raw {
    socket: Socket,
    pub local: SocketAddr,
    pub transport: Transport,
    buffer: Vec<u8>,
    emitted: Arc<Emitted>,
}

impl Raw {
    pub(crate) async fn connect(server: SocketAddr, transport: Transport, emitted: Arc<Emitted>) -> Self {
        let (local, socket) = if transport == Transport::Udp {
            let socket = UdpSocket::bind((server.ip(), 0)).await.expect("a UDP port is free");
            socket.connect(server).await.expect("loopback is reachable");
            (socket.local_addr(), Socket::Udp(socket))
        } else {
            let stream = TcpStream::connect(server).await.expect("the server accepts a connection");
            stream.set_nodelay(true).expect("a TCP socket has this option");
            (stream.local_addr(), Socket::Tcp(stream))
        };
        Self { socket, local: local.expect("the socket is bound"), transport, buffer: Vec::new(), emitted }
    }

    /// A Via value for this socket, with a new branch.
    pub fn via(&self) -> String {
        let transport = self.transport.to_string().to_uppercase();
        format!("SIP/2.0/{transport} {};rport;branch=z9hG4bK{:x}", self.local, rand::random::<u64>())
    }

    /// The bytes of a request, with a Via for this socket.
    pub fn bytes(&self, request: Request) -> Vec<u8> {
        request.with_header("Via", self.via()).with_header("Max-Forwards", 70).to_bytes()
    }

    /// One datagram, or one write.
    pub async fn send(&mut self, bytes: &[u8]) {
        match &mut self.socket {
            Socket::Udp(socket) => socket.send(bytes).await.map(drop),
            Socket::Tcp(stream) => stream.write_all(bytes).await,
        }
        .expect("the bytes can be sent");
    }

    /// The next datagram, or whatever the connection brings next: nothing once it is closed.
    pub async fn receive(&mut self) -> Vec<u8> {
        let mut bytes = vec![0; 65_536];
        let read = async {
            match &mut self.socket {
                Socket::Udp(socket) => socket.recv(&mut bytes).await,
                Socket::Tcp(stream) => stream.read(&mut bytes).await,
            }
        };
        let length = timeout(patience(), read).await.expect("the server sends something").unwrap_or(0);
        bytes.truncate(length);
        bytes
    }

    /// The next final response.
    pub async fn response(&mut self) -> Response {
        loop {
            let Some(length) = first_message(&self.buffer) else {
                let more = self.receive().await;
                assert!(!more.is_empty(), "the server closed the connection");
                self.buffer.extend(more);
                continue;
            };
            let bytes: Vec<_> = self.buffer.drain(..length).collect();
            match Message::parse(&bytes) {
                Ok(Message::Response(response)) if response.status() < 200 => {}
                Ok(Message::Response(response)) => {
                    self.emitted.add(&response);
                    return response;
                }
                _ => panic!("not a response: {}", String::from_utf8_lossy(&bytes)),
            }
        }
    }

    pub async fn exchange(&mut self, bytes: &[u8]) -> Response {
        self.send(bytes).await;
        self.response().await
    }

    /// Sends a request with a Via for this socket, and waits for the response.
    pub async fn request(&mut self, request: Request) -> Response {
        self.exchange(&self.bytes(request)).await
    }
}

/// The length of the first message, once it is all there.
fn first_message(bytes: &[u8]) -> Option<usize> {
    let head = bytes.windows(4).position(|window| window == b"\r\n\r\n")? + 4;
    let text = String::from_utf8_lossy(&bytes[..head]).to_ascii_lowercase();
    let length =
        text.lines().find_map(|line| line.strip_prefix("content-length:")?.trim().parse::<usize>().ok());
    Some(head + length.expect("the server writes Content-Length")).filter(|&end| end <= bytes.len())
}
