import eslint from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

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
    files: ['lib/**'],
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
    },
  },
  layer('core', 'rxjs$|\\.\\./(?!\\.\\./|nest/|redis/|testing/)'),
  layer('nest', '\\.\\./core/|@nestjs/(common|core)$|reflect-metadata$|node:'),
  layer('testing', '\\.\\./(core|nest)/|node:(?!test)'),
  layer('redis', '\\.\\./core/|ioredis$|node:'),
  {
    files: ['test/**'],
    rules: {
      '@typescript-eslint/no-explicit-any': 'off',
      '@typescript-eslint/triple-slash-reference': 'off',
    },
  },
);
