//! Makes a store, or brings one back to its last flushed state.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use ringfs_common::util::buffer::AlignedBuffer;

use super::allocator::{Allocator, FreeSpace, SpillAction};
use super::catalog::{Catalog, Update};
use super::disk::{Access, Disk, DiskFile, had_room};
use super::extents::{Extent, PageNumber};
use super::format::{
    DATA_FILE, FORMAT_VERSION, Header, INDEX_FILE, PAGE, UNFINISHED_DATA_FILE, damaged,
};
use super::index::{Checkpoint, Index, Summary};
use super::index_file::{IndexFile, STORED_PAGE, SpaceWait};
use super::intent_log::{Intent, IntentLog, LogPosition};
use super::reading;
use super::record::Record;
use super::settings::StoreSettings;
use super::shared::Shared;
use super::watchdog::{Watchdog, WatchedFile};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(
        "the store has format version {found}, and this build reads version {FORMAT_VERSION}: \
         run the release that wrote it"
    )]
    UnknownVersion { found: u32 },
    #[error(
        "the store is damaged ({0}): give the server an empty data folder, and it refills from \
         the other copies"
    )]
    Damaged(String),
    #[error("cannot open the store: {0}")]
    Io(io::Error),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof => {
                Self::Damaged(error.to_string())
            }
            _ => Self::Io(error),
        }
    }
}

pub struct Opened {
    pub shared: Shared,
    pub index: Index,
    pub header: Header,
    /// Sealed.
    pub log: IntentLog,
    pub tail: LogPosition,
}

pub struct Opener {
    pub disk: Arc<dyn Disk>,
    pub watchdog: Arc<Watchdog>,
    pub settings: StoreSettings,
}

impl Opener {
    pub fn open(self) -> Result<Opened, OpenError> {
        if self.is_blank()? {
            self.create()?;
        }
        let data = self.existing_file(DATA_FILE, Access::Direct)?;
        let mut first_page = AlignedBuffer::zeroed(PAGE);
        data.read(0, &mut first_page)?;
        let header = Header::decode(&first_page)?;

        let index_file = self.existing_file(INDEX_FILE, Access::Buffered)?;
        let space_wait = Arc::<SpaceWait>::default();
        let index = self.open_index(index_file.clone(), space_wait.clone())?;
        let Summary { store_id, position: tail, totals, free } = index.summary()?;
        if store_id != header.store_id {
            return Err(damaged(format!("the file `{INDEX_FILE}` belongs to another store")).into());
        }

        let Self { disk, watchdog, settings } = self;
        let catalog =
            Mutex::new(Catalog::new(index.view()?, totals, settings.record_cache_bytes()));
        let allocator = Mutex::new(Allocator::new(free, settings.max_free_extents()));
        let punching = Mutex::default();
        let shared = Shared {
            transfers: Default::default(),
            flushed_to: Default::default(),
            settings,
            disk,
            data,
            index_file,
            watchdog,
            space_wait,
            catalog,
            allocator,
            punching,
        };
        let mut log = IntentLog::new(header, tail);
        recover(&shared, &mut log)?;
        Ok(Opened { shared, index, header, log, tail })
    }

    /// An index with no data file beside it, finished or not, is what remains of a store.
    fn is_blank(&self) -> io::Result<bool> {
        Ok(!self.settings.must_exist
            && !self.disk.exists(DATA_FILE)?
            && (!self.disk.exists(INDEX_FILE)? || self.disk.exists(UNFINISHED_DATA_FILE)?))
    }

    fn file(&self, name: &'static str, access: Access) -> io::Result<WatchedFile> {
        Ok(WatchedFile {
            name,
            file: self.disk.open(name, access)?,
            watchdog: self.watchdog.clone(),
        })
    }

    fn existing_file(&self, name: &'static str, access: Access) -> io::Result<WatchedFile> {
        if !self.disk.exists(name)? {
            return Err(damaged(format!("the file `{name}` is missing")));
        }
        let file = self.file(name, access)?;
        // redb would make a new database in a file with no whole page.
        if file.size()? < 2 * PAGE as u64 {
            return Err(shortened(name));
        }
        // What a killed process left unflushed is about to be relied on.
        file.flush()?;
        Ok(file)
    }

    fn open_index(&self, file: WatchedFile, space_wait: Arc<SpaceWait>) -> io::Result<Index> {
        if !file.size()?.is_multiple_of(STORED_PAGE as u64) {
            return Err(shortened(INDEX_FILE));
        }
        Index::open(IndexFile { file, space_wait }, self.settings.index_cache_bytes())
    }

    fn create(&self) -> io::Result<()> {
        let header = Header::new(self.disk.usage()?.total_bytes);
        let end = header.first_data_page();
        self.disk.create(UNFINISHED_DATA_FILE)?;
        let data = self.file(UNFINISHED_DATA_FILE, Access::Direct)?;
        // Written, not just reserved, so that a flush of the log changes no filesystem metadata.
        let zeros = AlignedBuffer::zeroed(1 << 20);
        for offset in (0..end.offset()).step_by(zeros.len()) {
            data.write(&[(offset, &zeros[..zeros.len().min((end.offset() - offset) as usize)])])?;
        }
        data.write(&[(0, &header.encode())])?;
        data.flush()?;

        self.disk.create(INDEX_FILE)?;
        let index = self.open_index(self.file(INDEX_FILE, Access::Buffered)?, Arc::default())?;
        let free = FreeSpace { end, ..FreeSpace::default() };
        let summary = Summary { store_id: header.store_id, free, ..Summary::default() };
        index.commit(Checkpoint {
            summary,
            changes: Arc::default(),
            spill: SpillAction::TakeOne,
        })?;
        index.close()?;
        self.disk.rename(UNFINISHED_DATA_FILE, DATA_FILE)
    }
}

fn shortened(name: &str) -> io::Error {
    damaged(format!("the file `{name}` has been shortened"))
}

fn recover(shared: &Shared, log: &mut IntentLog) -> io::Result<()> {
    let file_end = PageNumber(shared.data.size()? / PAGE as u64);
    // The file's growth is flushed before any frame names the new pages.
    let check_length = |end| if end > file_end { Err(shortened(DATA_FILE)) } else { Ok(()) };
    check_length(shared.allocator.lock().end())?;

    let mut frames = log.recover(&shared.data)?.into_iter().peekable();
    let mut seal = None;
    while let Some(frame) = frames.next() {
        frame.intents.iter().flat_map(Intent::extents).try_for_each(|it| check_length(it.end()))?;
        let voided = match frames.peek() {
            Some(next) => &next.voided,
            None if frame.intents.is_empty() => break,
            None => seal.insert(torn_intents(&shared.data, &frame.intents)?),
        };
        replay(shared, &frame.intents, voided)?;
    }
    match seal {
        Some(voided) if voided.is_empty() => drop(had_room(log.seal(&shared.data, voided))?),
        Some(voided) => log.seal(&shared.data, voided)?,
        None => {}
    }

    // This frees what torn writes left there, and shows whether the filesystem can punch.
    let end = shared.allocator.lock().end();
    let punched = shared.data.punch(Extent::between(end, file_end + 1).bytes());
    let mut allocator = shared.allocator.lock();
    allocator.can_punch = !punched.is_err_and(|error| error.kind() == io::ErrorKind::Unsupported);
    allocator.file_end = file_end;
    drop(allocator);
    shared.refresh_free_space()
}

/// A read that fails proves nothing: the write may have been acknowledged.
fn torn_intents(data: &dyn DiskFile, intents: &[Intent]) -> io::Result<Vec<usize>> {
    let mut torn = Vec::new();
    for (place, intent) in intents.iter().enumerate() {
        let Some(change) = &intent.change else { continue };
        let mut written = Record::changed(None, change, &mut Vec::new()).page_refs;
        written.retain(|page_ref| page_ref.place().is_some());
        if reading::verified(data, &written)?.is_none() {
            torn.push(place);
        }
    }
    Ok(torn)
}

fn replay(shared: &Shared, intents: &[Intent], voided: &[usize]) -> io::Result<()> {
    let mut updates = Vec::new();
    for (_, intent) in intents.iter().enumerate().filter(|(place, _)| !voided.contains(place)) {
        intent
            .extents()
            .try_for_each(|extent| shared.allocator.lock().replay_allocation(extent))?;
        updates.push(Update::new(intent, shared.load(intent.key)?.as_deref()));
    }
    shared.make_visible(updates);
    Ok(())
}
