//! The file that a reader is given.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::sync::{OnceLock, Weak};
use std::time::{Duration, Instant};

use crate::error::{Problem, Result};
use crate::web::text::{Decoder, Encoding};

const READ_TIMEOUT: Duration = Duration::from_secs(120);

/// What a [`Reader`](super::reader::Reader) is given. [`open`](Self::open) and [`open_text`](Self::open_text) read
/// it in constant memory, and fail once its client has gone.
#[derive(Default)]
pub struct UploadedFile<'a> {
    bytes: &'a [u8],
    on_disk: Option<OnDisk>,
    charset: Option<&'static Encoding>,
    options: Vec<(&'static str, &'static str)>,
}

struct OnDisk {
    file: File,
    whole: OnceLock<Vec<u8>>,
    /// It no longer upgrades once the request has been dropped.
    request: Weak<()>,
    started: Instant,
}

struct Cursor<'a> {
    file: &'a UploadedFile<'a>,
    position: u64,
}

impl<'a> UploadedFile<'a> {
    /// A file that came with no charset and no options.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, ..Self::default() }
    }

    pub(crate) fn on_disk(
        file: File,
        request: Weak<()>,
        charset: Option<&'static Encoding>,
        options: Vec<(&'static str, &'static str)>,
    ) -> Self {
        let on_disk = Some(OnDisk { file, whole: OnceLock::new(), request, started: Instant::now() });
        Self { bytes: &[], on_disk, charset, options }
    }

    /// The whole file, in memory.
    pub fn bytes(&self) -> &[u8] {
        let Some(OnDisk { file, whole, .. }) = &self.on_disk else { return self.bytes };
        whole.get_or_init(|| {
            let (mut file, mut bytes) = (file, Vec::new());
            file.rewind().and_then(|()| file.read_to_end(&mut bytes)).expect("a temporary file can be read back");
            bytes
        })
    }

    /// The file from its start. Its errors convert into a [`Problem`].
    pub fn open(&self) -> impl BufRead + Seek {
        BufReader::with_capacity(32 << 10, Cursor { file: self, position: 0 })
    }

    /// The choice that was sent for one of the reader's options.
    pub fn option(&self, name: &str) -> Option<&'static str> {
        self.options.iter().find(|(known, _)| *known == name).map(|(_, choice)| *choice)
    }

    /// The encoding that its byte order mark names, or else the `charset` of its content type.
    pub fn labelled_encoding(&self) -> Result<Option<&'static Encoding>> {
        Ok(Encoding::for_bom(self.open().fill_buf()?).map(|(encoding, _)| encoding).or(self.charset))
    }

    /// The whole file as text: in its labelled encoding, or else as `otherwise` says. If it is not in that encoding,
    /// the error is a 400 that names the place.
    pub fn text(&self, otherwise: impl FnOnce() -> Result<&'static Encoding>) -> Result<Cow<'a, str>> {
        Ok(io::read_to_string(self.open_text(self.labelled_encoding()?.map_or_else(otherwise, Ok)?))?.into())
    }

    /// The file from its start, as UTF-8.
    pub fn open_text(&self, encoding: &'static Encoding) -> impl BufRead {
        Decoder::new(self.open(), encoding)
    }

    /// Fails once the client has gone, or the reader has had two minutes. Call it in a long loop that reads nothing.
    pub fn check_cancelled(&self) -> Result<()> {
        match &self.on_disk {
            Some(OnDisk { request, started, .. })
                if request.strong_count() == 0 || started.elapsed() > READ_TIMEOUT =>
            {
                let detail = "The file is over the limit of two minutes of reading. Send a smaller one.";
                Err(Problem::bad_request("too_complex", detail))
            }
            _ => Ok(()),
        }
    }
}

impl Read for Cursor<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.check_cancelled().map_err(io::Error::other)?;
        let length = match &self.file.on_disk {
            Some(OnDisk { file, .. }) => file.read_at(buffer, self.position)?,
            None => {
                let start = usize::try_from(self.position).unwrap_or(usize::MAX);
                self.file.bytes.get(start..).unwrap_or_default().read(buffer)?
            }
        };
        self.position += length as u64;
        Ok(length)
    }
}

impl Seek for Cursor<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let (base, offset) = match (to, &self.file.on_disk) {
            (SeekFrom::Start(position), _) => (position, 0),
            (SeekFrom::Current(offset), _) => (self.position, offset),
            (SeekFrom::End(offset), Some(OnDisk { file, .. })) => (file.metadata()?.len(), offset),
            (SeekFrom::End(offset), None) => (self.file.bytes.len() as u64, offset),
        };
        self.position = base.checked_add_signed(offset).ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
