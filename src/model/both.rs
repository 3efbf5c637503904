//! A value for each point, direction or side.

use std::marker::PhantomData;
use std::ops::{AddAssign, Index, IndexMut};

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::{Direction, Point, Side};

/// A type with two values, which can index a [`Both`].
pub trait OneOfTwo: Copy {
    /// The two values, in order.
    const BOTH: [Self; 2];
    /// This one's place among them.
    fn index(self) -> usize;
}

/// A `T` for each of the two values of `K`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Both<K, T>([T; 2], PhantomData<K>);

/// Upstream and downstream.
pub type ByPoint<T> = Both<Point, T>;
/// Forward and reverse.
pub type ByDirection<T> = Both<Direction, T>;
/// A direction's first point and its second.
pub type BySide<T> = Both<Side, T>;

impl<K: OneOfTwo, T> Both<K, T> {
    /// From the values in the order of `K`.
    pub const fn new(first: T, second: T) -> Self {
        Both([first, second], PhantomData)
    }

    /// Makes each value from its key.
    pub fn from_fn(make: impl FnMut(K) -> T) -> Self {
        K::BOTH.map(make).into()
    }

    /// Changes each value.
    pub fn map<U>(self, change: impl FnMut(T) -> U) -> Both<K, U> {
        self.0.map(change).into()
    }

    /// Borrows each value.
    pub fn each_ref(&self) -> Both<K, &T> {
        self.0.each_ref().into()
    }

    /// Borrows each value to change it.
    pub fn each_mut(&mut self) -> Both<K, &mut T> {
        self.0.each_mut().into()
    }

    /// The keys and their values.
    pub fn iter(&self) -> impl Iterator<Item = (K, &T)> + Clone {
        K::BOTH.into_iter().zip(&self.0)
    }

    /// The values.
    pub fn values(&self) -> std::slice::Iter<'_, T> {
        self.0.iter()
    }

    /// The values, to change them.
    pub fn values_mut(&mut self) -> std::slice::IterMut<'_, T> {
        self.0.iter_mut()
    }

    /// The values in the order of `K`, to take them apart.
    pub fn into_array(self) -> [T; 2] {
        self.0
    }
}

impl<T> ByPoint<T> {
    /// The values in the order in which `direction` passes the points.
    pub fn along(self, direction: Direction) -> BySide<T> {
        let [upstream, downstream] = self.0;
        match direction {
            Direction::Forward => Both::new(upstream, downstream),
            Direction::Reverse => Both::new(downstream, upstream),
        }
    }
}

impl<K, T> From<[T; 2]> for Both<K, T> {
    fn from(values: [T; 2]) -> Self {
        Both(values, PhantomData)
    }
}

impl<K, T: Default> Default for Both<K, T> {
    fn default() -> Self {
        [T::default(), T::default()].into()
    }
}

impl<K: OneOfTwo, T> Index<K> for Both<K, T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, key: K) -> &T {
        &self.0[key.index()]
    }
}

impl<K: OneOfTwo, T> IndexMut<K> for Both<K, T> {
    #[inline(always)]
    fn index_mut(&mut self, key: K) -> &mut T {
        &mut self.0[key.index()]
    }
}

impl<K, T: AddAssign> AddAssign for Both<K, T> {
    fn add_assign(&mut self, more: Self) {
        self.0
            .iter_mut()
            .zip(more.0)
            .for_each(|(sum, more)| *sum += more);
    }
}

/// As an object with a field for each key.
impl<K: OneOfTwo + Serialize, T: Serialize> Serialize for Both<K, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(2))?;
        for (key, value) in self.iter() {
            map.serialize_entry(&key, value)?;
        }
        map.end()
    }
}
