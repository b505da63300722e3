export default async function tearDown({ watch, watchAll }) {
  await globalThis.stopSharedServers?.();
  if (watch || watchAll) return;
  setTimeout(() => {
    console.error('A test left a connection or a timer open. Find it with --detectOpenHandles.');
    process.exit(1);
  }, 10_000).unref();
}
