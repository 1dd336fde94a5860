import eslint from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';
import layerOrder from './scripts/layer-order.js';
import noImportCircle from './scripts/no-import-circle.js';

/** The folders of each package, from the bottom of its stack to the top. */
const LAYERS = {
  core: [
    'support',
    'common',
    'contracts',
    'types',
    'observing',
    'listeners',
    'delivery',
    'queues',
    'flow',
    'transactions',
    'joining',
    'waits',
    'emitting',
    'publishing',
    'lifecycle',
    'bus',
  ],
  nest: ['common', 'startup', 'shutdown', 'registry', 'discovery'],
  redis: ['format', 'scripts', 'connection', 'operations', 'writing', 'reading'],
  postgres: ['sql', 'format', 'connection', 'writing', 'reading'],
};

/** Imports point inward: a package may use its own lower layers, and what `allowed` matches. */
function packageRules(name, allowed) {
  const layers = LAYERS[name] ?? [];
  const ownFiles = ['\\./', ...layers.map((layer) => `(\\.\\./)+${layer}/`), '\\.\\./[\\w.-]+$'];
  const regex = `^(?!${[...ownFiles, allowed].join('|')})`;
  const message = `lib/${name} may not import this. See docs/contributing/architecture.md.`;
  return {
    files: [`lib/${name}/**`],
    rules: {
      'no-restricted-imports': ['error', { patterns: [{ regex, message }] }],
      'local/layer-order': ['error', { root: `lib/${name}`, layers }],
    },
  };
}

/** The other packages see core only through these. */
const CORE_ENTRIES = '(\\.\\./)+core/(index|internal|shared)\\.js$';
const TRANSPORT_FILES = '(\\.\\./)+transport/';
const NEST_TOKENS = '\\.\\./nest/common/tokens\\.js$';

export default defineConfig(
  { ignores: ['dist', 'build'] },
  eslint.configs.recommended,
  typescript.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: {
      'no-eval': 'error',
      'no-new-func': 'error',
      '@typescript-eslint/no-unused-vars': [
        'error',
        { argsIgnorePattern: '^_', varsIgnorePattern: '^_' },
      ],
    },
  },
  {
    files: ['lib/**', 'cli/**'],
    plugins: {
      local: { rules: { 'layer-order': layerOrder, 'no-import-circle': noImportCircle } },
    },
    rules: {
      'local/no-import-circle': 'error',
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
    },
  },
  packageRules('core', 'rxjs$'),
  packageRules('nest', `${CORE_ENTRIES}|@nestjs/(common|core)$|reflect-metadata$|node:`),
  packageRules('testing', `${CORE_ENTRIES}|${NEST_TOKENS}|node:(?!test)`),
  packageRules('transport', `${CORE_ENTRIES}|node:`),
  packageRules('redis', `${CORE_ENTRIES}|${TRANSPORT_FILES}|ioredis$|node:`),
  packageRules('postgres', `${CORE_ENTRIES}|${TRANSPORT_FILES}|pg$|node:`),
  packageRules('typeorm', `${CORE_ENTRIES}|typeorm$|node:async_hooks$`),
  packageRules('transactional', `${CORE_ENTRIES}|${NEST_TOKENS}|@nestjs-cls/transactional$`),
  {
    files: ['test/**'],
    rules: {
      '@typescript-eslint/no-explicit-any': 'off',
      '@typescript-eslint/triple-slash-reference': 'off',
    },
  },
);
