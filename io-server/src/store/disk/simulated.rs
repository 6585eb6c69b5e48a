//! A disk in memory that can fail, hang, fill up and lose power.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use rand::Rng;

use super::{Access, Disk, DiskFile, Piece, SECTOR_BYTES, Usage, every_write};
use crate::store::format::PAGE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verb {
    Name,
    Read,
    Write,
    Flush,
    Resize,
    Punch,
}

#[derive(Clone, Debug)]
pub struct Call {
    pub file: String,
    pub verb: Verb,
    pub bytes: Range<u64>,
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Error(i32),
    /// Until the rule is replaced.
    Hang,
    Delay(Duration),
    /// This call and all later ones fail.
    Die,
}

type Rule = Box<dyn FnMut(&Call) -> Option<Fault> + Send>;

#[derive(Clone)]
enum Edit {
    Write(u64, Arc<[u8]>),
    Resize(u64),
    Punch(Range<u64>),
}

#[derive(Clone, Default)]
struct Image {
    size: u64,
    pages: BTreeMap<u64, Arc<[u8; PAGE]>>,
}

/// Each page that some bytes touch, with their place in it and among themselves.
fn by_page(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let (start, end) = (offset as usize, offset as usize + length);
    (start / PAGE..end.div_ceil(PAGE)).map(move |page| {
        let (from, to) = (start.max(page * PAGE), end.min((page + 1) * PAGE));
        (page as u64, from - page * PAGE..to - page * PAGE, from - start..to - start)
    })
}

impl Image {
    fn write(&mut self, offset: u64, bytes: &[u8]) {
        self.size = self.size.max(offset + bytes.len() as u64);
        for (page, within, part) in by_page(offset, bytes.len()) {
            let page = self.pages.entry(page).or_insert_with(|| Arc::new([0; PAGE]));
            Arc::make_mut(page)[within].copy_from_slice(&bytes[part]);
        }
    }

    fn apply(&mut self, edit: &Edit) {
        match edit {
            Edit::Write(offset, bytes) => self.write(*offset, bytes),
            Edit::Resize(size) => {
                self.size = *size;
                self.pages.retain(|page, _| page * (PAGE as u64) < *size);
            }
            Edit::Punch(bytes) => {
                self.pages.retain(|page, _| !bytes.contains(&(page * PAGE as u64)))
            }
        }
    }
}

#[derive(Clone, Default)]
struct Contents {
    current: Image,
    flushed: Image,
    unflushed: Vec<Edit>,
}

impl Contents {
    fn edit(&mut self, edit: Edit) {
        self.current.apply(&edit);
        self.unflushed.push(edit);
    }

    fn lose_power(&mut self, rng: &mut impl Rng) {
        let kept = [0.0, 0.5, 0.9, 1.0][rng.random_range(0..4)];
        let torn = [0.0, 0.3][rng.random_range(0..2)];
        for edit in std::mem::take(&mut self.unflushed) {
            match edit {
                _ if !rng.random_bool(kept) => {}
                Edit::Write(offset, bytes) if rng.random_bool(torn) => {
                    let sectors = (offset..).step_by(SECTOR_BYTES).zip(bytes.chunks(SECTOR_BYTES));
                    for (offset, sector) in sectors.filter(|_| rng.random_bool(0.7)) {
                        self.flushed.write(offset, sector);
                    }
                }
                edit => self.flushed.apply(&edit),
            }
        }
        self.current = self.flushed.clone();
    }
}

#[derive(Default)]
struct State {
    files: BTreeMap<String, Contents>,
    total_bytes: u64,
    taken_by_others: u64,
    /// Space that `usage` calls free, and writes cannot have.
    withheld: u64,
    rule: Option<Rule>,
    dead: bool,
}

impl State {
    fn free_bytes(&self) -> u64 {
        let pages: usize = self.files.values().map(|file| file.current.pages.len()).sum();
        self.total_bytes.saturating_sub((pages * PAGE) as u64).saturating_sub(self.taken_by_others)
    }

    fn file(&mut self, name: &str) -> io::Result<&mut Contents> {
        self.files.get_mut(name).ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

#[derive(Clone)]
pub struct SimulatedDisk(Arc<(Mutex<State>, Condvar)>);

impl SimulatedDisk {
    pub fn new(total_bytes: u64) -> Self {
        Self(Arc::new((Mutex::new(State { total_bytes, ..State::default() }), Condvar::new())))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.0.lock()
    }

    /// A sound disk with the same contents, flushed or not: what a killed process leaves.
    pub fn copy(&self) -> Self {
        let state = self.state();
        let copy = Self::new(state.total_bytes);
        copy.state().files = state.files.clone();
        copy
    }

    pub fn after_power_cut(&self, rng: &mut impl Rng) -> Self {
        let copy = self.copy();
        copy.state().files.values_mut().for_each(|file| file.lose_power(rng));
        copy
    }

    pub fn set_rule(&self, rule: impl FnMut(&Call) -> Option<Fault> + Send + 'static) {
        self.state().rule = Some(Box::new(rule));
        self.0.1.notify_all();
    }

    pub fn is_dead(&self) -> bool {
        self.state().dead
    }

    pub fn let_others_take(&self, bytes: u64) {
        self.state().taken_by_others = bytes;
    }

    pub fn withhold(&self, bytes: u64) {
        self.state().withheld = bytes;
    }

    pub fn delete(&self, name: &str) {
        self.state().files.remove(name);
    }

    /// The offset and bytes of each page that takes space.
    pub fn pages(&self, name: &str) -> Vec<(u64, Arc<[u8; PAGE]>)> {
        let state = self.state();
        let pages = state.files[name].current.pages.iter();
        pages.map(|(page, bytes)| (page * PAGE as u64, bytes.clone())).collect()
    }

    pub fn overwrite(&self, name: &str, offset: u64, bytes: &[u8]) {
        self.state().file(name).unwrap().edit(Edit::Write(offset, bytes.into()));
    }

    pub fn flip_bit(&self, name: &str, offset: u64) {
        let page = self.state().files[name].current.pages[&(offset / PAGE as u64)].clone();
        self.overwrite(name, offset, &[page[offset as usize % PAGE] ^ 4]);
    }

    fn admit(
        &self,
        file: &str,
        verb: Verb,
        bytes: Range<u64>,
    ) -> io::Result<MutexGuard<'_, State>> {
        let call = Call { file: file.to_owned(), verb, bytes };
        let mut state = self.state();
        while !state.dead {
            match state.rule.as_mut().and_then(|rule| rule(&call)) {
                None => return Ok(state),
                Some(Fault::Error(code)) => return Err(io::Error::from_raw_os_error(code)),
                Some(Fault::Hang) => self.0.1.wait(&mut state),
                Some(Fault::Die) => state.dead = true,
                Some(Fault::Delay(delay)) => {
                    self.0.1.wait_for(&mut state, delay);
                    return Ok(state);
                }
            }
        }
        Err(io::Error::from_raw_os_error(libc::EIO))
    }
}

impl Disk for SimulatedDisk {
    fn exists(&self, name: &str) -> io::Result<bool> {
        Ok(self.state().files.contains_key(name))
    }

    fn create(&self, name: &str) -> io::Result<()> {
        self.admit(name, Verb::Name, 0..0)?.files.insert(name.to_owned(), Contents::default());
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.admit(from, Verb::Name, 0..0)?;
        let contents = state.files.remove(from).ok_or(io::ErrorKind::NotFound)?;
        state.files.insert(to.to_owned(), contents);
        Ok(())
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn DiskFile>> {
        self.state().file(name)?;
        Ok(Arc::new(SimulatedFile { disk: self.clone(), name: name.to_owned(), access }))
    }

    fn usage(&self) -> io::Result<Usage> {
        let state = self.state();
        Ok(Usage { total_bytes: state.total_bytes, free_bytes: state.free_bytes() })
    }

    fn volume(&self) -> io::Result<u64> {
        Ok(Arc::as_ptr(&self.0).addr() as u64)
    }
}

struct SimulatedFile {
    disk: SimulatedDisk,
    name: String,
    access: Access,
}

impl SimulatedFile {
    fn admit(&self, verb: Verb, offset: u64, bytes: &[u8]) -> io::Result<MutexGuard<'_, State>> {
        let aligned = (offset as usize | bytes.len() | bytes.as_ptr().addr()).is_multiple_of(PAGE);
        if self.access == Access::Direct && !aligned {
            return Err(io::Error::from_raw_os_error(libc::EINVAL));
        }
        self.disk.admit(&self.name, verb, offset..offset + bytes.len() as u64)
    }

    fn write_piece(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.admit(Verb::Write, offset, bytes)?;
        let room = state.free_bytes().saturating_sub(state.withheld);
        let file = state.file(&self.name)?;
        let pages = by_page(offset, bytes.len());
        let new_pages = pages.filter(|(page, ..)| !file.current.pages.contains_key(page)).count();
        if (new_pages * PAGE) as u64 > room {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        file.edit(Edit::Write(offset, bytes.into()));
        Ok(())
    }
}

impl DiskFile for SimulatedFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut state = self.admit(Verb::Read, offset, buffer)?;
        let image = &state.file(&self.name)?.current;
        if offset + buffer.len() as u64 > image.size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        for (page, within, part) in by_page(offset, buffer.len()) {
            let page = image.pages.get(&page).map_or(&[0; PAGE], |page| page);
            buffer[part].copy_from_slice(&page[within]);
        }
        Ok(())
    }

    fn write(&self, pieces: &[Piece]) -> io::Result<()> {
        every_write(pieces.iter().map(|(offset, bytes)| self.write_piece(*offset, bytes)))
    }

    fn flush(&self) -> io::Result<()> {
        let mut state = self.disk.admit(&self.name, Verb::Flush, 0..0)?;
        let file = state.file(&self.name)?;
        std::mem::take(&mut file.unflushed).iter().for_each(|edit| file.flushed.apply(edit));
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.state().file(&self.name)?.current.size)
    }

    fn resize(&self, bytes: u64) -> io::Result<()> {
        let mut state = self.disk.admit(&self.name, Verb::Resize, 0..bytes)?;
        state.file(&self.name).map(|file| file.edit(Edit::Resize(bytes)))
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        let mut state = self.disk.admit(&self.name, Verb::Punch, bytes.clone())?;
        state.file(&self.name).map(|file| file.edit(Edit::Punch(bytes)))
    }
}
