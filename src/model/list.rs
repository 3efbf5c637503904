//! A list that may be longer than memory.

use std::io;

type Items<'a, T> = Box<dyn Iterator<Item = io::Result<T>> + 'a>;

trait Store<T>: Send + Sync {
    fn items(&self) -> Items<'_, T>;
}

impl<T, S: Send + Sync> Store<T> for (S, fn(&S) -> Items<'_, T>) {
    fn items(&self) -> Items<'_, T> {
        self.1(&self.0)
    }
}

/// Items that can be read any number of times, perhaps from disk.
pub struct List<T>(Box<dyn Store<T>>);

impl<T: 'static> List<T> {
    /// The items that `read` finds in `store`.
    pub fn new<S: Send + Sync + 'static>(store: S, read: fn(&S) -> Items<'_, T>) -> List<T> {
        List(Box::new((store, read)))
    }

    /// The same items, each changed as it is read.
    pub fn map(self, change: impl Fn(T) -> T + Send + Sync + 'static) -> List<T> {
        List::new((self, change), |(list, change)| {
            Box::new(list.iter().map(move |it| it.map(change)))
        })
    }

    /// Reads the items in order.
    pub fn iter(&self) -> Items<'_, T> {
        self.0.items()
    }
}
