//! A queue in which small messages lie end to end, so that they cross without an allocation each.
//!
//! An empty queue holds no memory. It takes a batch from its thread's pool for its first item, and
//! the thread that takes the last item puts the batch in its own pool.

use crate::hub::Peer;
use crate::{CloseCode, Message};
use std::cell::RefCell;
use std::collections::VecDeque;

/// A queue that weighs this much takes no more.
pub const LIMIT: usize = 64 * 1024;
/// What an item weighs besides its payload.
const OVERHEAD: usize = 64;
/// A shorter message is copied into the queue and out again, which costs less than memory of its
/// own.
const PACK_BELOW: usize = 2048;
/// The most that a thread keeps in empty batches.
const POOL: usize = 1 << 20;

/// What crosses. Only messages go to the task.
pub enum Item<'a> {
    Message(Message<'a>),
    /// A message with its key. It never waits for the reader, as it would grow old meanwhile.
    Keyed(u64, Message<'static>),
    Close(CloseCode, String),
    Call(Box<dyn FnOnce(&mut Peer) + Send>),
}

#[derive(Default)]
pub struct Queue(Option<Box<Batch>>);

#[derive(Default)]
struct Batch {
    places: VecDeque<Place>,
    /// Text is kept apart from other bytes, so that it needs no second check.
    text: String,
    binary: Vec<u8>,
    /// How many bytes at the start of `text` and of `binary` have been taken.
    text_taken: usize,
    binary_taken: usize,
    whole: VecDeque<Item<'static>>,
    /// The memory that the payloads in `whole` keep alive.
    whole_heap: usize,
    weight: usize,
}

/// Where an item is, with its length if it is packed.
#[derive(Clone, Copy)]
enum Place {
    Text(u16),
    Binary(u16),
    Whole,
}

#[derive(Default)]
struct Pool {
    #[expect(clippy::vec_box, reason = "a batch goes to a queue with its box")]
    batches: Vec<Box<Batch>>,
    heap_size: usize,
}

thread_local! {
    static BATCHES: RefCell<Pool> = RefCell::default();
}

/// Makes the copy that a large message needs, so that it is not made under a lock.
#[inline]
pub fn own_if_large(message: &mut Message<'_>) {
    if message.as_bytes().len() >= PACK_BELOW {
        *message = std::mem::replace(message, "".into()).into_owned();
    }
}

impl Item<'_> {
    /// The memory that the item keeps alive.
    fn heap_size(&self) -> usize {
        match self {
            Self::Message(message) => message.heap_size(),
            Self::Keyed(_, message) => message.heap_size(),
            Self::Close(_, reason) => reason.len(),
            Self::Call(call) => size_of_val(&**call),
        }
    }
}

impl Queue {
    #[inline]
    pub fn push_message(&mut self, message: &Message<'_>) {
        let len = message.as_bytes().len();
        if len >= PACK_BELOW {
            return self.push(Item::Message(message.clone().into_owned()));
        }
        let batch = self.0.get_or_insert_with(Batch::take);
        batch.weight += OVERHEAD + len;
        match message {
            Message::Text(text) => {
                if batch.text.capacity() - batch.text.len() < len {
                    batch.make_room(len, 0);
                }
                batch.text.push_str(text);
                batch.places.push_back(Place::Text(len as u16));
            }
            Message::Binary(bytes) => {
                if batch.binary.capacity() - batch.binary.len() < len {
                    batch.make_room(0, len);
                }
                batch.binary.extend_from_slice(bytes);
                batch.places.push_back(Place::Binary(len as u16));
            }
        }
    }

    pub fn push(&mut self, item: Item<'static>) {
        let batch = self.0.get_or_insert_with(Batch::take);
        batch.weight += OVERHEAD + item.heap_size();
        batch.whole_heap += item.heap_size();
        batch.whole.push_back(item);
        batch.places.push_back(Place::Whole);
    }

    /// The first item, which may be lent. After the last, call [`release`](Self::release).
    #[inline(always)]
    pub fn pop(&mut self) -> Option<Item<'_>> {
        let batch = self.0.as_deref_mut()?;
        let mut advance = |taken: &mut usize, len: u16| {
            batch.weight -= OVERHEAD + usize::from(len);
            let start = *taken;
            *taken += usize::from(len);
            start..*taken
        };
        match batch.places.pop_front()? {
            Place::Text(len) => {
                Some(Item::Message(batch.text[advance(&mut batch.text_taken, len)].into()))
            }
            Place::Binary(len) => {
                Some(Item::Message(batch.binary[advance(&mut batch.binary_taken, len)].into()))
            }
            Place::Whole => batch.whole.pop_front().inspect(|item| batch.forget(item)),
        }
    }

    /// Gives the memory of an empty queue to the pool.
    pub fn release(&mut self) {
        if let Some(batch) = self.0.take_if(|batch| batch.places.is_empty()) {
            batch.give_back();
        }
    }

    /// Drops the latest items until it is not full.
    pub fn trim(&mut self) {
        let Some(batch) = self.0.as_deref_mut().filter(|it| it.weight >= LIMIT) else { return };
        while batch.weight >= LIMIT
            && let Some(place) = batch.places.pop_back()
        {
            match place {
                Place::Text(len) => {
                    batch.text.truncate(batch.text.len() - usize::from(len));
                    batch.weight -= OVERHEAD + usize::from(len);
                }
                Place::Binary(len) => {
                    batch.binary.truncate(batch.binary.len() - usize::from(len));
                    batch.weight -= OVERHEAD + usize::from(len);
                }
                Place::Whole => batch.whole.pop_back().iter().for_each(|item| batch.forget(item)),
            }
        }
        batch.text.shrink_to_fit();
        batch.binary.shrink_to_fit();
        batch.places.shrink_to_fit();
        batch.whole.shrink_to_fit();
        self.release();
    }

    #[inline]
    pub fn starts_with_message(&self) -> bool {
        self.0.as_ref().is_some_and(|batch| match batch.places.front() {
            Some(Place::Whole) => matches!(batch.whole.front(), Some(Item::Message(_))),
            place => place.is_some(),
        })
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.weight() == 0
    }

    #[inline]
    pub fn weight(&self) -> usize {
        self.0.as_ref().map_or(0, |batch| batch.weight)
    }

    /// All the memory that it holds.
    #[inline]
    pub fn heap_size(&self) -> usize {
        self.0.as_ref().map_or(0, |batch| batch.heap_size())
    }
}

impl Batch {
    fn take() -> Box<Self> {
        let pooled = BATCHES.try_with(|pool| {
            let pool = &mut *pool.borrow_mut();
            pool.batches.pop().inspect(|batch| pool.heap_size -= batch.heap_size())
        });
        pooled.ok().flatten().unwrap_or_default()
    }

    fn give_back(mut self: Box<Self>) {
        self.text.clear();
        self.binary.clear();
        (self.text_taken, self.binary_taken) = (0, 0);
        let _ = BATCHES.try_with(|pool| {
            let (pool, size) = (&mut *pool.borrow_mut(), self.heap_size());
            // The next queue is charged for the whole batch, however little it puts there.
            if size <= LIMIT + LIMIT / 8 && pool.heap_size + size <= POOL {
                pool.heap_size += size;
                pool.batches.push(self);
            }
        });
    }

    /// Makes room for so many more bytes of each type. What has been taken is removed once it is
    /// half of all, so that a queue that is never empty neither grows nor moves a byte often.
    #[cold]
    fn make_room(&mut self, text: usize, binary: usize) {
        // Only a peer that talks on after our Close fills a queue far beyond its limit. Such a queue
        // grows by eighths, as doubling would take it far past the budget in one step.
        let growth = |len: usize, more: usize| match len < 2 * LIMIT {
            true => (len + more).next_power_of_two() - len,
            false => more.max(len / 8),
        };
        if text > 0 {
            if self.text_taken >= self.text.len() / 2 {
                self.text.drain(..std::mem::take(&mut self.text_taken));
            }
            self.text.reserve_exact(growth(self.text.len(), text));
        }
        if binary > 0 {
            if self.binary_taken >= self.binary.len() / 2 {
                self.binary.drain(..std::mem::take(&mut self.binary_taken));
            }
            self.binary.reserve_exact(growth(self.binary.len(), binary));
        }
    }

    /// Takes an item that has left `whole` out of the sums.
    fn forget(&mut self, item: &Item<'_>) {
        self.weight -= OVERHEAD + item.heap_size();
        self.whole_heap -= item.heap_size();
    }

    #[inline]
    fn heap_size(&self) -> usize {
        let lists = self.places.capacity() * size_of::<Place>()
            + self.whole.capacity() * size_of::<Item<'_>>();
        size_of::<Self>() + lists + self.text.capacity() + self.binary.capacity() + self.whole_heap
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_that_is_never_empty_keeps_its_order_and_stays_small() {
        let (mut queue, mut model) = (Queue::default(), VecDeque::new());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let message = match (random.bool(), random.usize(..1200)) {
                (true, len) => Message::text("é".repeat(len)),
                (false, len) => Message::binary(vec![random.u8(..); 2 * len]),
            };
            queue.push_message(&message);
            model.push_back(message);
            if queue.weight() >= LIMIT && random.u8(..10) == 0 {
                queue.trim();
                model.truncate(queue.0.as_ref().unwrap().places.len());
            }
            while queue.weight() >= LIMIT {
                let Some(Item::Message(message)) = queue.pop() else { panic!("no message") };
                assert_eq!(Some(message), model.pop_front());
            }
            assert!(queue.heap_size() < 5 * LIMIT);
        }
    }
}
