//! Former names of public items.

pub mod layout {
    use std::io;
    use std::path::Path;

    #[doc(hidden)]
    #[deprecated = "use `get_attribute`"]
    pub fn ask(path: &Path, name: &str) -> io::Result<Vec<u8>> {
        crate::layout::get_attribute(path, name)
    }

    #[doc(hidden)]
    #[deprecated = "use `set_attribute`"]
    pub fn tell(path: &Path, name: &str, value: &[u8]) -> io::Result<()> {
        crate::layout::set_attribute(path, name, value)
    }
}
