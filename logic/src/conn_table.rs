//! A table with one optional value per connection.

use respool_abi::ConnId;

/// Pages are made on first use, so a new generation pays only for the connections that it meets.
const PAGE: usize = 128;

type Page<T> = [Option<(ConnId, Box<T>)>; PAGE];

pub struct ConnTable<T> {
    pages: Vec<Option<Box<Page<T>>>>,
}

impl<T> Default for ConnTable<T> {
    fn default() -> Self {
        Self { pages: Vec::new() }
    }
}

impl<T> ConnTable<T> {
    #[inline]
    pub fn get(&self, conn: ConnId) -> Option<&T> {
        let page = self.pages.get(conn.index() / PAGE)?.as_ref()?;
        let (id, value) = page[conn.index() % PAGE].as_ref()?;
        (*id == conn).then_some(value)
    }

    /// The value of whichever connection has this index.
    pub fn at(&self, index: usize) -> Option<&T> {
        let page = self.pages.get(index / PAGE)?.as_ref()?;
        page[index % PAGE].as_ref().map(|(_, value)| &**value)
    }

    #[inline]
    pub fn get_mut(&mut self, conn: ConnId) -> Option<&mut T> {
        let (id, value) = self.slot(conn)?.as_mut()?;
        (*id == conn).then_some(value)
    }

    pub fn insert(&mut self, conn: ConnId, value: Box<T>) -> &mut T {
        let page = conn.index() / PAGE;
        if self.pages.len() <= page {
            self.pages.resize_with(page + 1, || None);
        }
        let page = self.pages[page].get_or_insert_with(|| Box::new([const { None }; PAGE]));
        &mut page[conn.index() % PAGE].insert((conn, value)).1
    }

    pub fn remove(&mut self, conn: ConnId) -> Option<Box<T>> {
        self.slot(conn)?.take_if(|(id, _)| *id == conn).map(|(_, value)| value)
    }

    #[inline]
    fn slot(&mut self, conn: ConnId) -> Option<&mut Option<(ConnId, Box<T>)>> {
        Some(&mut self.pages.get_mut(conn.index() / PAGE)?.as_mut()?[conn.index() % PAGE])
    }
}
