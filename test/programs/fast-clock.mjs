// Loaded with --import, this puts a process's clock ten minutes ahead.
const { now } = Date;
Date.now = () => now() + 600_000;
