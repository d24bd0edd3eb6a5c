//! Reads a file of given bytes.

use mlcache_trace::{About, Columns, Event, Source};

pub fn drain(source: &mut dyn Source) -> Result<Vec<Event>, mlcache_trace::Error> {
    let mut events = Vec::from_iter(source.next()?);
    source.fill(&mut events, usize::MAX).map(|()| events)
}

pub fn read(bytes: impl AsRef<[u8]>, column: Option<&str>) -> Result<(Vec<Event>, About), String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("trace");
    std::fs::write(&path, bytes).unwrap();
    let block = column.map(|column| column.parse().unwrap());
    let source = mlcache_trace::open(
        &path,
        &Columns {
            block,
            client: None,
        },
    );
    let events = source.and_then(|mut source| Ok((drain(&mut *source)?, source.about())));
    events.map_err(|error| error.to_string())
}

pub fn blocks_of(events: &[Event]) -> Vec<u64> {
    let block = |event: &Event| match event {
        Event::Read(request, _) => Some(request.block.0),
        _ => None,
    };
    events.iter().filter_map(block).collect()
}
