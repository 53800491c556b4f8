//! Certificates as people make them with `openssl`, and a TLS gateway on OpenSSL that serves them.

use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use super::{PATIENCE, run, scratch, wait_within};

/// A folder of certificates. Each `NAME.crt` has its key in `NAME.key`.
pub struct OpenSsl(tempfile::TempDir);

impl OpenSsl {
    pub fn new() -> Self {
        Self(scratch())
    }

    /// Runs a shell script in the folder.
    pub fn sh(&self, script: &str) -> String {
        run(Command::new("sh").args(["-ec", script]).current_dir(&self.0), "").ok()
    }

    pub fn self_signed(&self, name: &str, options: &str) {
        self.sh(&format!("openssl req -x509 -nodes -subj /CN={name} -keyout {name}.key -out {name}.crt {options}"));
    }

    /// `signing` says who signs it. Without extensions, OpenSSL before 3.2 makes a version 1 certificate by
    /// itself, and later ones when they are asked to.
    pub fn version_1(&self, name: &str, signing: &str) {
        self.sh(&format!(
            "openssl req -new -nodes -newkey rsa:2048 -subj /CN={name} -keyout {name}.key -out {name}.csr
             openssl x509 -req -in {name}.csr -out {name}.crt {signing}
             openssl x509 -in {name}.crt -noout -text | grep -q 'Version: 1' ||
               openssl req -x509v1 -in {name}.csr -config /dev/null -out {name}.crt $(echo {signing} | sed 's/-signkey/-key/')"
        ));
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    pub fn read(&self, file: &str) -> Vec<u8> {
        std::fs::read(self.path(file)).unwrap()
    }

    /// Serves the certificate `name` in front of an `http://` address. `options` are socat's.
    pub fn gateway(&self, name: &str, options: &str, backend: &str) -> Gateway {
        // Another test may take the port between our letting go of it and socat's listening.
        wait_within(
            PATIENCE,
            || "a free port".into(),
            || {
                let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
                let listen = format!(
                    "OPENSSL-LISTEN:{},bind=127.0.0.1,fork,cert={name}.crt,key={name}.key,{options}",
                    address.port()
                );
                let mut command = Command::new("socat");
                command
                    .args([listen, backend.replace("http://", "TCP:")])
                    .current_dir(&self.0)
                    .stdin(Stdio::null())
                    .stderr(Stdio::null());
                let mut gateway = Gateway { url: format!("https://{address}"), process: command.spawn().unwrap() };
                let is_listening = wait_within(
                    PATIENCE,
                    || "socat".into(),
                    || match gateway.process.try_wait().unwrap() {
                        Some(_) => Some(false),
                        None => TcpStream::connect(address).ok().map(|_| true),
                    },
                );
                is_listening.then_some(gateway)
            },
        )
    }
}

pub struct Gateway {
    pub url: String,
    process: Child,
}

impl Drop for Gateway {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
