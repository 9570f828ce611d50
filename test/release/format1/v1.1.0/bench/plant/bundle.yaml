format: 1
signed: true
