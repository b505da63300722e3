export type RetentionOptions = Record<string, never>;
