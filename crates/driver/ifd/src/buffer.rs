//! Turns the pointers and lengths that pcscd passes into checked buffers, so that the code behind
//! the C ABI handles only slices.

use std::slice;

use super::codes::{Code, Dword};

/// Returns a caller's input as a slice.
///
/// # Safety
/// `data` is null, or readable for `length` bytes during `'a`.
pub unsafe fn input<'a>(data: *const u8, length: Dword) -> Result<&'a [u8], Code> {
    match isize::try_from(length).map(isize::cast_unsigned) {
        Ok(0) => Ok(&[]),
        // SAFETY: it is not null, and the caller vouches for the rest.
        Ok(length) if !data.is_null() => Ok(unsafe { slice::from_raw_parts(data, length) }),
        _ => Err(Code::CommunicationError),
    }
}

/// A caller's buffer, and the variable that receives its length.
pub struct Output<'a> {
    data: *mut u8,
    capacity: Dword,
    length: &'a mut Dword,
}

impl Output<'_> {
    /// Sets the length to zero, which is what every failure must leave there.
    /// The buffer's size is `capacity`, or else the length's present value.
    ///
    /// # Safety
    /// Each pointer is null or writable, `data` for the buffer's size, for as
    /// long as the result lives.
    pub unsafe fn new(
        data: *mut u8,
        capacity: Option<Dword>,
        length: *mut Dword,
    ) -> Result<Self, Code> {
        // SAFETY: the caller vouches for it.
        let length = unsafe { length.as_mut() }.ok_or(Code::CommunicationError)?;
        let capacity = capacity.unwrap_or(*length);
        *length = 0;
        if data.is_null() && capacity != 0 {
            return Err(Code::CommunicationError);
        }
        Ok(Self {
            data,
            capacity,
            length,
        })
    }

    /// Copies `bytes` to the buffer and sets the length, or fails if they do not fit.
    pub fn fill(self, bytes: &[u8]) -> Result<Code, Code> {
        *self.length = match Dword::try_from(bytes.len()) {
            Ok(needed) if needed <= self.capacity => needed,
            _ => return Err(Code::InsufficientBuffer),
        };
        if !bytes.is_empty() {
            // SAFETY: the capacity is not zero, so `new` has checked the pointer,
            // and `bytes` fits. It is our own memory, so the two cannot overlap.
            unsafe {
                self.data
                    .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
            };
        }
        Ok(Code::Success)
    }
}
