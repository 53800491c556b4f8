//! Serves HTTP to anyone, within bounds on connections, headers and time.

use std::convert::Infallible;
use std::time::Duration;

use futures::{StreamExt, stream};
use http_body_util::Empty;
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};

const MAX_CONNECTIONS: usize = 256;
const MAX_HEADER_BYTES: usize = 32 << 10;
const HEADER_DEADLINE: Duration = Duration::from_secs(3);
const CONNECTION_DEADLINE: Duration = Duration::from_secs(12);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// Takes one request on each connection, as GitLab sends them. Never returns.
pub async fn serve(listener: TcpListener, answer: impl AsyncFn(Request<Incoming>) -> StatusCode) {
    let answer = &answer;
    let respond = move |request| async move {
        let mut response = Response::new(Empty::<Bytes>::new());
        *response.status_mut() = answer(request).await;
        Ok::<_, Infallible>(response)
    };
    let talk = |socket: TcpStream| async move {
        let mut builder = http1::Builder::new();
        builder
            .keep_alive(false)
            .max_buf_size(MAX_HEADER_BYTES)
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_DEADLINE);
        _ = tokio::time::timeout(
            CONNECTION_DEADLINE,
            builder.serve_connection(TokioIo::new(socket), service_fn(respond)),
        )
        .await;
    };
    let sockets = stream::unfold(listener, async |listener| {
        loop {
            match listener.accept().await {
                Ok((socket, _)) => return Some((socket, listener)),
                // Such as having no file descriptor left.
                Err(_) => tokio::time::sleep(PAUSE_AFTER_ERROR).await,
            }
        }
    });
    sockets.for_each_concurrent(MAX_CONNECTIONS, talk).await;
}
