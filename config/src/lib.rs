//! Configuration of both programs.
