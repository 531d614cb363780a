//! A real serial device server in front of a coupler.

use std::path::PathBuf;

use super::*;

pub struct Ser2net {
    pub device: String,
    configuration: PathBuf,
    /// Bound but not listening, so that no other test is given this port.
    _reservation: tokio::net::TcpSocket,
}

impl Ser2net {
    pub fn new(coupler: &Coupler, accepter: &str) -> Self {
        let reservation = tokio::net::TcpSocket::new_v4().unwrap();
        reservation.set_reuseaddr(true).unwrap();
        reservation.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let port = reservation.local_addr().unwrap().port();
        let yaml = format!(
            "connection: &coupler\n  accepter: {accepter},127.0.0.1,{port}\n  \
             connector: serialdev,{},38400n81,local\n  options:\n    chardelay: false\n",
            coupler.device
        );
        Self {
            device: format!("tcp://127.0.0.1:{port}"),
            configuration: write_public("ser2net.yaml", yaml),
            _reservation: reservation,
        }
    }

    /// Returns once it listens.
    pub fn start(&self) -> Background {
        let mut command = Background::command("/usr/sbin/ser2net");
        let server = Background::spawn(
            "ser2net",
            command.args(["-d", "-u", "-c"]).arg(&self.configuration),
        );
        let port: u16 = self.device.rsplit(':').next().unwrap().parse().unwrap();
        let listening = format!(":{port:04X} 00000000:0000 0A");
        eventually("ser2net listens", || {
            std::fs::read_to_string("/proc/net/tcp")
                .unwrap()
                .contains(&listening)
        });
        server
    }
}
