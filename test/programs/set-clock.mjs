// Loaded with --import, this moves a process's clock by $CLOCK_SHIFT_MS.
const { now } = Date;
Date.now = () => now() + Number(process.env.CLOCK_SHIFT_MS);
