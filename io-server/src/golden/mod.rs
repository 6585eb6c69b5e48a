//! Freezes the bytes of every message and stored record: see `tests/golden/src/lib.rs`.
//!
//! The calls are here because only this crate sees them all. Cases of private types are in `golden`
//! modules beside those types.

pub mod block_calls;
mod cluster_calls;
pub mod copy_calls;
pub mod disk_calls;
mod health_calls;
mod identity;
mod namespace_calls;
mod placement;
pub mod samples;

use redb::{ReadableDatabase, ReadableTable, TableHandle};
use ringfs_common::wire::rpc::{Call, decode, encode};
use ringfs_common::wire::{Error, Method};
use ringfs_golden::{Golden, assert_same};

/// One suite, because the Raft log and the namespace store the types that the calls carry.
#[tokio::test]
async fn calls_and_metadata_keep_their_bytes() {
    let mut golden = Golden::open("calls-and-metadata");
    for method in Method::ALL {
        golden.require(format!("a {method:?} request"), false);
        golden.require(format!("a {method:?} reply"), false);
    }
    cluster_calls::cases(&mut golden).await;
    block_calls::cases(&mut golden);
    copy_calls::cases(&mut golden);
    disk_calls::cases(&mut golden);
    health_calls::cases(&mut golden);
    namespace_calls::cases(&mut golden);
    crate::metadata::golden::cases(&mut golden).await;
    golden.finish();
}

pub trait CallCases {
    /// The line holds the method's number, and then the head.
    fn request<C: Call>(&mut self, name: &str, request: C);

    fn reply<C: Call>(&mut self, name: &str, reply: C::Reply);

    fn call<C: Call>(&mut self, name: &str, request: C, reply: C::Reply) {
        self.request(name, request);
        self.reply::<C>(name, reply);
    }
}

impl CallCases for Golden {
    fn request<C: Call>(&mut self, name: &str, request: C) {
        let (number, head) = (C::METHOD as u8, encode(&request));
        self.bytes(&format!("request/{name}"), &[&[number], &head[..]].concat());
        assert_eq!(Method::from_number(number), Some(C::METHOD));
        assert_same(&decode(&head).unwrap(), &request);
        self.cover(&request);
        self.require(format!("a {:?} request", C::METHOD), true);
    }

    fn reply<C: Call>(&mut self, name: &str, reply: C::Reply) {
        let head = encode(&Ok::<_, Error>(&reply));
        self.bytes(&format!("reply/{name}"), &head);
        assert_same(&decode::<Result<_, Error>>(&head).unwrap().unwrap(), &reply);
        self.cover(&reply);
        self.require(format!("a {:?} reply", C::METHOD), true);
    }
}

/// A line for the key and for the value of each row in each of a database's tables.
pub fn redb_rows(golden: &mut Golden, name: &str, database: &redb::Database) {
    let transaction = database.begin_read().unwrap();
    for table in transaction.list_tables().unwrap() {
        let definition = redb::TableDefinition::<&[u8], &[u8]>::new(table.name());
        let rows = transaction.open_table(definition).unwrap();
        golden.require(
            format!("a row in the table {}", table.name()),
            rows.first().unwrap().is_some(),
        );
        for (number, row) in rows.iter().unwrap().enumerate() {
            let (key, value) = row.unwrap();
            golden.bytes(&format!("{name}/{}/{number}/key", table.name()), key.value());
            golden.bytes(&format!("{name}/{}/{number}/value", table.name()), value.value());
        }
    }
}
