//! A target as a `tokio_postgres` client, with the same TLS and passwords as the blocking one.

use std::future::Future;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_postgres::config::{ChannelBinding, SslMode};
use tokio_postgres::tls::{self as hooks, TlsConnect};
use tokio_postgres::{Client, Config};
use tokio_rustls::TlsConnector;

use super::target::{Host, Target};
use super::tls::{self, Mode, Tls};

impl Target {
    /// To the first host that answers. It never prompts: a password must be known by now.
    pub async fn connect_async(&self) -> Result<Client, String> {
        let mut outcome = Err("a data directory has no address".to_owned());
        for host in self.hosts() {
            if outcome.is_err() {
                outcome = self.connect_to(host).await;
            }
        }
        outcome
    }

    async fn connect_to(&self, host: &Host) -> Result<Client, String> {
        let mut config = Config::new();
        config.user(&self.user).dbname(&self.database).application_name("quire check");
        config.options(self.parameters.get("options").unwrap_or_default());
        if let Some(password) = self.password(host) {
            config.password(password);
        }
        config.ssl_mode(match self.tls.mode {
            Mode::Disable => SslMode::Disable,
            Mode::Prefer => SslMode::Prefer,
            _ => SslMode::Require,
        });
        config.channel_binding(match self.tls.binds_channel {
            Some(false) => ChannelBinding::Disable,
            None => ChannelBinding::Prefer,
            Some(true) => ChannelBinding::Require,
        });
        let socket = TcpStream::connect((host.name.as_str(), host.port)).await;
        let socket = socket.and_then(|socket| socket.set_nodelay(true).map(|()| socket));
        let handshake = Handshake { tls: self.tls.clone(), host: host.name.clone() };
        let connected = config.connect_raw(socket.map_err(|error| error.to_string())?, handshake).await;
        let (client, connection) = connected.map_err(|error| {
            std::error::Error::source(&error).map_or_else(|| error.to_string(), ToString::to_string)
        })?;
        tokio::spawn(connection);
        Ok(client)
    }
}

struct Handshake {
    tls: Tls,
    host: String,
}

impl TlsConnect<TcpStream> for Handshake {
    type Stream = Encrypted;
    type Error = String;
    type Future = Pin<Box<dyn Future<Output = Result<Encrypted, String>> + Send>>;

    fn connect(self, socket: TcpStream) -> Self::Future {
        Box::pin(async move {
            let (config, name) = self.tls.prepare(&self.host)?;
            let stream = TlsConnector::from(config).connect(name, socket).await;
            stream.map(Encrypted).map_err(|error| tls::explain(&error))
        })
    }
}

struct Encrypted(tokio_rustls::client::TlsStream<TcpStream>);

impl hooks::TlsStream for Encrypted {
    fn channel_binding(&self) -> hooks::ChannelBinding {
        let certificate = self.0.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let hash = certificate.and_then(tls::end_point);
        hash.map_or_else(hooks::ChannelBinding::none, hooks::ChannelBinding::tls_server_end_point)
    }
}

impl AsyncRead for Encrypted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Encrypted {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
