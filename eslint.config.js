import eslint from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';
import noImportCircle from './scripts/no-import-circle.js';

/** Imports point inward: a layer may use its own files and those that `allowed` matches. */
function layer(name, allowed) {
  const message = `lib/${name} may not import this. See docs/architecture.md.`;
  return {
    files: [`lib/${name}/**`],
    rules: {
      'no-restricted-imports': [
        'error',
        { patterns: [{ regex: `^(?!\\./|${allowed})`, message }] },
      ],
    },
  };
}

/** The outer layers see core only through these. */
const CORE_ENTRIES = '\\.\\./core/(index|internal|shared)\\.js$';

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
    plugins: { local: { rules: { 'no-import-circle': noImportCircle } } },
    rules: {
      'local/no-import-circle': 'error',
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
    },
  },
  layer('core', 'rxjs$|\\.\\./(?!\\.\\./|nest/|redis/|testing/|typeorm/|transactional/)'),
  layer('nest', CORE_ENTRIES + '|@nestjs/(common|core)$|reflect-metadata$|node:'),
  layer('testing', CORE_ENTRIES + '|\\.\\./nest/common/tokens\\.js$|node:(?!test)'),
  layer('redis', CORE_ENTRIES + '|\\.\\./common\\.js$|ioredis$|node:'),
  layer('typeorm', CORE_ENTRIES + '|typeorm$|node:async_hooks$'),
  layer('transactional', CORE_ENTRIES + '|\\.\\./nest/common/tokens\\.js$|@nestjs-cls/transactional$'),
  {
    files: ['test/**'],
    rules: {
      '@typescript-eslint/no-explicit-any': 'off',
      '@typescript-eslint/triple-slash-reference': 'off',
    },
  },
);
