//! Reads the metrics of a process.

use std::io::{Read, Write};
use std::net::TcpStream;

/// Each line is a series and its value.
pub fn scrape(address: &str) -> Vec<String> {
    let (mut stream, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    page.lines().filter(|line| line.starts_with("ringfs_")).map(String::from).collect()
}

/// The sum of the series that start with `prefix`, if there are any.
pub fn metric(address: &str, prefix: &str) -> Option<f64> {
    let series = scrape(address).into_iter().filter(|line| line.starts_with(prefix));
    series.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).reduce(|a, b| a + b)
}
