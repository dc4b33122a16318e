//! What the hub knows of a route.

use super::fault::Contained;
use std::any::Any;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

/// A value of the application's that any thread may read.
#[derive(Clone)]
pub(super) struct SharedValue(Arc<AssertUnwindSafe<Contained<Box<dyn Any + Send + Sync>>>>);

impl SharedValue {
    pub fn new(value: impl Any + Send + Sync) -> Self {
        Self(Arc::new(AssertUnwindSafe(Contained::new(Box::new(value)))))
    }

    pub fn get<T: Any>(&self) -> Option<&T> {
        self.0.downcast_ref()
    }
}

/// A route's pattern, name and metadata. All its connections share one copy.
///
/// A route inside another's handler has the outer one's name and metadata where it lacks its own,
/// and its connections count as those of both.
#[derive(Clone)]
pub struct RouteInfo(Arc<Fields>);

#[derive(Clone)]
struct Fields {
    pattern: Arc<str>,
    name: Option<Arc<str>>,
    metadata: Vec<SharedValue>,
    outer: Option<RouteInfo>,
}

impl RouteInfo {
    /// One with no name and no metadata.
    pub fn new(pattern: impl Into<Arc<str>>) -> Self {
        let pattern = pattern.into();
        Self(Arc::new(Fields { pattern, name: None, metadata: Vec::new(), outer: None }))
    }

    /// Names it. Routes that share a name are counted, listed and reached together.
    pub fn with_name(mut self, name: &str) -> Self {
        Arc::make_mut(&mut self.0).name = Some(name.into());
        self
    }

    /// Attaches a value, in place of any other of its type.
    pub fn with_metadata<T: Any + Send + Sync>(mut self, value: T) -> Self {
        let metadata = &mut Arc::make_mut(&mut self.0).metadata;
        metadata.retain(|known| known.get::<T>().is_none());
        metadata.push(SharedValue::new(value));
        self
    }

    /// The pattern.
    pub fn pattern(&self) -> &str {
        &self.0.pattern
    }

    /// The name.
    pub fn name(&self) -> Option<&str> {
        self.outwards().find_map(|it| it.name.as_deref())
    }

    /// The attached value of this type.
    pub fn metadata<T: Any>(&self) -> Option<&T> {
        self.outwards().flat_map(|it| &it.metadata).find_map(SharedValue::get)
    }

    pub(super) fn inside(mut self, outer: Option<Self>) -> Self {
        if outer.is_some() {
            Arc::make_mut(&mut self.0).outer = outer;
        }
        self
    }

    /// The patterns and names by which its connections are found, each once.
    pub(super) fn keys(&self) -> impl Iterator<Item = &Arc<str>> {
        let all = || self.outwards().flat_map(|it| [&it.pattern].into_iter().chain(&it.name));
        let is_first = move |&(at, key): &(usize, &Arc<str>)| !all().take(at).any(|it| it == key);
        all().enumerate().filter(is_first).map(|(_, key)| key)
    }

    fn outwards(&self) -> impl Iterator<Item = &Fields> {
        std::iter::successors(Some(&*self.0), |it| it.outer.as_ref().map(|outer| &*outer.0))
    }
}

impl fmt::Debug for RouteInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("RouteInfo");
        fields.field("pattern", &self.pattern()).field("name", &self.name()).finish_non_exhaustive()
    }
}
