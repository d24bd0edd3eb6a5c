mod bound;
mod papers;
mod reference;
mod runs;
