"""The same problems in other libraries, each with the best settings that we found."""
