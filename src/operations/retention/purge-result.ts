/** What a purge has deleted. */
export interface PurgeResult {
  runs: number;
  breaches: number;
  outboxKeys: number;
  retryCounts: number;
  /** False if it stopped early, because another process is purging or this one is shutting down. */
  complete: boolean;
}
