"""What differs from one machine to the next: files, memory, threads, compilers and terminals."""
