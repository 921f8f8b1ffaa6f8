import { availableParallelism } from 'node:os';
import { fileURLToPath } from 'node:url';
import { defineConfig, mergeConfig } from 'vitest/config';
import { LongFilesFirst } from './test/support/runner/order.js';
import { projectInTwoParts } from './test/support/runner/projects.js';
import { SummaryReporter } from './test/support/runner/reporter.js';

const packages = fileURLToPath(new URL('./packages', import.meta.url));

const common = {
  // Tests in this process run the source; the processes that they start run the build.
  resolve: {
    alias: [
      { find: /^@keyturn\/shared$/, replacement: `${packages}/shared/src/index.ts` },
      { find: /^@keyturn\/shared\/service$/, replacement: `${packages}/shared/src/service/index.ts` },
      { find: /^@keyturn\/shared\/yaml$/, replacement: `${packages}/shared/src/service/yaml.ts` },
      { find: /^@keyturn\/resource-server$/, replacement: `${packages}/resource-server/src/index.ts` },
      { find: /^@keyturn\/resource-server\/testing$/, replacement: `${packages}/resource-server/src/testing/index.ts` },
      { find: /^@keyturn\/resource-server\/(\w+)$/, replacement: `${packages}/resource-server/src/adapters/$1.ts` },
    ],
  },
  test: {
    testTimeout: 180_000,
    hookTimeout: 180_000,
    expect: { poll: { timeout: 15_000, interval: 20 } },
    // Keeps compiled TypeScript for the next run, under a hash of its text and of this configuration.
    experimental: { fsModuleCache: true },
  },
};

export default defineConfig({
  resolve: common.resolve,
  test: {
    ...common.test,
    globalSetup: ['test/support/global-setup.ts'],
    // oidc-provider, which some tests sign in at, warns of its own development defaults at each start.
    onConsoleLog: (log) => !log.includes('oidc-provider WARNING'),
    reporters: [new SummaryReporter()],
    sequence: { sequencer: LongFilesFirst },
    // Two more than there are cores, since tests also wait. Each holds dozens of PostgreSQL's 400 connections.
    maxWorkers: Math.min(availableParallelism() + 2, 6),
    projects: [
      projectInTwoParts(
        mergeConfig(common, {
          test: {
            name: 'unit',
            include: ['packages/*/test/**/*.test.ts', 'test/**/*.test.ts'],
            exclude: ['test/system/**', '**/node_modules/**'],
            // Loading the product takes longer than many a file's tests, so a worker keeps it for its next file.
            isolate: false,
            setupFiles: ['fresh-file', 'rsa-keys', 'password-hashes'].map((name) => `test/support/runner/${name}.ts`),
          },
        }),
        // A module's mock lasts as long as its worker.
        { ifFileHas: /\bvi\.(mock|doMock)\(/, name: 'isolated unit', isolate: true },
      ),
      projectInTwoParts(
        mergeConfig(common, {
          test: {
            name: 'system',
            include: ['test/system/**/*.test.ts'],
            // Each file runs several servers, and some have deadlines to keep, so each gets a core's worth.
            maxWorkers: Math.min(availableParallelism(), 2),
            sequence: { groupOrder: 1 },
            testTimeout: 300_000,
            hookTimeout: 300_000,
          },
        }),
        // For a file that needs fixed ports or a quiet machine. It says why after the colon.
        { ifFileHas: /^\/\/ Runs alone: /m, name: 'system, alone', maxWorkers: 1, sequence: { groupOrder: 2 } },
      ),
    ],
  },
});
